//! Recognising an update that has been seen before.

use twox_hash::XxHash3_128;

use crate::Tensors;
use crate::tensor::Origin;

/// A hash of an update's values. It ignores the file format, the tensors' names and order, and all
/// that a server chooses, so no offer makes an old update look new.
///
/// It need not resist collisions: one could only make a client decline.
pub fn fingerprint(update: &Tensors) -> u128 {
    let mut hashes = Vec::new();
    for tensor in update.as_slice() {
        let content = match &tensor.origin {
            Origin::AmbiguousText(text) => text,
            Origin::Binary | Origin::Text => tensor.bytes(),
        };
        hashes.push(XxHash3_128::oneshot(content));
    }
    hashes.sort_unstable();
    XxHash3_128::oneshot(bytemuck::cast_slice(&hashes))
}
