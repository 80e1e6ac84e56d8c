//! The file `uploads`: every update of which a share may have left, as a Bloom filter.
//!
//! A list would have to grow or forget, and a server can ask again for whatever is forgotten. The
//! filter has a fixed size and forgets nothing. Its one error is to take a new update for an old
//! one, which is safe: the chance is about 10^-11 after 200,000 uploads, and 10^-3 after a million.
//!
//! The file is a header block and 8,192 blocks of 512 bytes, of which unused ones take no space.
//! A block is 508 bytes of bits and their CRC-32, or all zeros. An entry sets 16 bits of one block,
//! so it is one write within one sector, and a kill cannot tear it.

use std::fs::File;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha512};

use super::{Locked, damaged, too_new, unusable};
use crate::Error;
use crate::unix::FileExt;

pub(super) const FILE_NAME: &str = "uploads";
const FORMAT: &[u8] = b"fastsecagg-uploads-v";
const VERSION: &[u8] = b"1\n";
const BLOCK_BYTES: usize = 512;
const FILTER_BYTES: usize = BLOCK_BYTES - 4;
const BLOCKS: u64 = 8192;
const FILE_BYTES: u64 = (1 + BLOCKS) * BLOCK_BYTES as u64;
const BITS_PER_ENTRY: usize = 16;

/// An update, and the aggregation that it is sent to.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Upload {
    pub iteration: u64,
    pub fingerprint: u128,
}

/// Whether an update has been sent before.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum History {
    Unsent,
    SentForAnotherIteration,
    SentForThisIteration,
}

/// The bits that stand for one fact.
struct Entry {
    offset: u64,
    bits: [usize; BITS_PER_ENTRY],
}

impl Entry {
    fn new(fact: &[u8]) -> Self {
        let hash = Sha512::digest(fact);
        let word = |index: usize| u16::from_le_bytes([hash[2 * index], hash[2 * index + 1]]);
        let block = u64::from(word(BITS_PER_ENTRY)) % BLOCKS;
        Self {
            offset: (1 + block) * BLOCK_BYTES as u64,
            bits: std::array::from_fn(|index| usize::from(word(index)) % (8 * FILTER_BYTES)),
        }
    }

    fn for_this_iteration(upload: Upload) -> Self {
        Self::new(
            &[
                &upload.fingerprint.to_le_bytes()[..],
                &upload.iteration.to_le_bytes(),
            ]
            .concat(),
        )
    }

    fn for_any_iteration(upload: Upload) -> Self {
        Self::new(&upload.fingerprint.to_le_bytes())
    }
}

/// The open file.
struct Filter {
    file: File,
    path: PathBuf,
}

impl Filter {
    fn open(path: PathBuf) -> Result<Self, Error> {
        let opened = File::options().read(true).write(true).open(&path);
        let file = opened.map_err(|error| unusable(&path, &error))?;
        let mut header = [0; FORMAT.len() + VERSION.len()];
        file.read_exact_at(&mut header, 0)
            .map_err(|_| damaged(&path))?;
        let whole = file
            .metadata()
            .is_ok_and(|metadata| metadata.len() == FILE_BYTES);
        match header.strip_prefix(FORMAT) {
            Some(VERSION) if whole => Ok(Self { file, path }),
            Some(VERSION) | None => Err(damaged(&path)),
            Some(_) => Err(too_new(&path)),
        }
    }

    fn read(&self, entry: &Entry) -> Result<[u8; BLOCK_BYTES], Error> {
        let mut block = [0; BLOCK_BYTES];
        let read = self.file.read_exact_at(&mut block, entry.offset);
        read.map_err(|error| unusable(&self.path, &error))?;
        let (bits, checksum) = block.split_at(FILTER_BYTES);
        if block != [0; BLOCK_BYTES] && checksum != crc32fast::hash(bits).to_le_bytes() {
            return Err(damaged(&self.path));
        }
        Ok(block)
    }

    fn write(&self, entry: &Entry, block: &[u8; BLOCK_BYTES]) -> Result<(), Error> {
        self.file
            .write_all_at(block, entry.offset)
            .map_err(|error| unusable(&self.path, &error))
    }

    /// Also writes the block back, so that a full disk shows before the client takes a seat.
    fn contains(&self, entry: &Entry) -> Result<bool, Error> {
        let block = self.read(entry)?;
        self.write(entry, &block)?;
        Ok(entry
            .bits
            .iter()
            .all(|bit| block[bit / 8] & (1 << (bit % 8)) != 0))
    }

    fn insert(&self, entry: &Entry) -> Result<(), Error> {
        let mut block = self.read(entry)?;
        for bit in entry.bits {
            block[bit / 8] |= 1 << (bit % 8);
        }
        let (bits, checksum) = block.split_at_mut(FILTER_BYTES);
        checksum.copy_from_slice(&crc32fast::hash(bits).to_le_bytes());
        self.write(entry, &block)
    }
}

impl Locked<'_> {
    fn uploads_path(&self) -> PathBuf {
        self.directory.join(FILE_NAME)
    }

    pub(super) fn create_uploads(&self) -> Result<(), Error> {
        let path = self.uploads_path();
        if !path.try_exists().map_err(|error| unusable(&path, &error))? {
            self.replace(&path, |file| {
                file.write_all_at(&[FORMAT, VERSION].concat(), 0)?;
                file.set_len(FILE_BYTES)
            })?;
        }
        Filter::open(path).map(drop)
    }

    pub fn history(&self, upload: Upload) -> Result<History, Error> {
        let filter = Filter::open(self.uploads_path())?;
        let for_this = filter.contains(&Entry::for_this_iteration(upload))?;
        let for_any = filter.contains(&Entry::for_any_iteration(upload))?;
        Ok(match (for_this, for_any) {
            (true, _) => History::SentForThisIteration,
            (false, true) => History::SentForAnotherIteration,
            (false, false) => History::Unsent,
        })
    }

    /// Returns once the record is on the disk.
    pub fn record(&self, upload: Upload) -> Result<(), Error> {
        let filter = Filter::open(self.uploads_path())?;
        filter.insert(&Entry::for_this_iteration(upload))?;
        filter.insert(&Entry::for_any_iteration(upload))?;
        filter
            .file
            .sync_data()
            .map_err(|error| unusable(&filter.path, &error))
    }
}
