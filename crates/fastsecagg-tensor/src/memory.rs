//! Large buffers that are filled once.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Mutex;

use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed memory, in huge pages where the system has them. Faulting an update and its shares in
/// one small page at a time would take a quarter of a client's time.
pub struct Buffer {
    pages: MmapMut,
    len: usize,
}

impl Buffer {
    /// Fails, and does not abort, if the system will not promise this much.
    pub fn new(len: usize) -> io::Result<Self> {
        // Linux aligns a mapping to huge pages only if it is a whole number of them.
        let mapped = if len < HUGE_PAGE {
            len
        } else {
            len.next_multiple_of(HUGE_PAGE)
        };
        let pages = MmapMut::map_anon(mapped)?;
        // A short tail is cheaper in small pages.
        let huge = (len + HUGE_PAGE * 3 / 4) / HUGE_PAGE * HUGE_PAGE;
        crate::unix::prefer_huge_pages(&pages, huge.min(pages.len()));
        Ok(Self { pages, len })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.pages[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.pages[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The largest buffer that is kept for the next file.
const MOST_KEPT: usize = 64 << 20;
static KEPT: Mutex<Option<Buffer>> = Mutex::new(None);

/// A buffer for a file that is read whole. A lasting client reads one of the same size in every
/// iteration, and clearing fresh pages for it would cost more than reading it.
pub(crate) struct Recycled(Option<Buffer>);

impl Recycled {
    /// It may still hold an earlier file.
    pub fn new(len: usize) -> io::Result<Self> {
        let kept = KEPT.lock().ok().and_then(|mut kept| kept.take());
        match kept.filter(|buffer| buffer.len == len) {
            Some(buffer) => Ok(Self(Some(buffer))),
            None => Ok(Self(Some(Buffer::new(len)?))),
        }
    }
}

impl AsRef<[u8]> for Recycled {
    fn as_ref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl AsMut<[u8]> for Recycled {
    fn as_mut(&mut self) -> &mut [u8] {
        self.0.as_deref_mut().unwrap_or_default()
    }
}

impl Drop for Recycled {
    fn drop(&mut self) {
        if let Ok(mut kept) = KEPT.lock() {
            *kept = self.0.take().filter(|buffer| buffer.len <= MOST_KEPT);
        }
    }
}
