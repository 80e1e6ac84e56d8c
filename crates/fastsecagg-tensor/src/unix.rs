//! Every call of this crate that only Unix has. A port to Windows starts here.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use memmap2::MmapMut;

/// What the umask makes of these is what `File::create` would give.
pub(crate) fn new_file_permissions() -> Permissions {
    Permissions::from_mode(0o666)
}

/// Only a hint, and only on Linux.
pub(crate) fn prefer_huge_pages(pages: &MmapMut, bytes: usize) {
    #[cfg(target_os = "linux")]
    let _ = pages.advise_range(memmap2::Advice::HugePage, 0, bytes);
    #[cfg(not(target_os = "linux"))]
    let _ = (pages, bytes);
}
