//! `.safetensors`, through the `safetensors` crate.

use std::cmp::Reverse;
use std::io::{self, Write};

use bytes::Bytes;
use safetensors::tensor::{Metadata, TensorInfo};
use safetensors::{Dtype, SafeTensors};

use super::{Problem, stored_name};
use crate::{DType, Tensor, TensorSpec};

const TYPES: [(DType, Dtype); 13] = [
    (DType::Bool, Dtype::BOOL),
    (DType::U8, Dtype::U8),
    (DType::I8, Dtype::I8),
    (DType::U16, Dtype::U16),
    (DType::I16, Dtype::I16),
    (DType::U32, Dtype::U32),
    (DType::I32, Dtype::I32),
    (DType::U64, Dtype::U64),
    (DType::I64, Dtype::I64),
    (DType::F16, Dtype::F16),
    (DType::BF16, Dtype::BF16),
    (DType::F32, Dtype::F32),
    (DType::F64, Dtype::F64),
];

pub(super) fn read(bytes: &Bytes) -> Result<Vec<Tensor>, Problem> {
    let damaged = "it is truncated, damaged or not a safetensors file";
    let (header_len, metadata) = SafeTensors::read_metadata(bytes)
        .map_err(|error| format!("{damaged} ({})", error.to_string().escape_debug()))?;
    let data = bytes.slice(8 + header_len..);
    let mut entries: Vec<_> = metadata.tensors().into_iter().collect();
    entries.sort_by(|a, b| (a.1.data_offsets, &a.0).cmp(&(b.1.data_offsets, &b.0)));
    let tensor =
        |(name, info): (String, &TensorInfo)| {
            let (dtype, _) =
            TYPES.iter().find(|(_, stored)| *stored == info.dtype).ok_or_else(|| {
                format!(
                    "tensor {name:?} has the type {:?}; convert it to a float of 16 bits or more",
                    info.dtype
                )
            })?;
            let values = data
                .get(info.data_offsets.0..info.data_offsets.1)
                .ok_or(damaged)?;
            Ok(Tensor::from_bytes(
                TensorSpec::new(&name, *dtype, &info.shape)?,
                data.slice_ref(values),
            )?)
        };
    entries.into_iter().map(tensor).collect()
}

/// The crate's own writer sorts by name. This keeps the tensors' order, unless that would leave
/// one unaligned, which PyTorch cannot map: then wider types go first.
pub(super) fn write(out: &mut dyn Write, tensors: &[Tensor]) -> io::Result<()> {
    let mut tensors: Vec<&Tensor> = tensors.iter().collect();
    let aligned = tensors.iter().try_fold(0usize, |offset, tensor| {
        offset
            .is_multiple_of(tensor.spec().dtype().size())
            .then_some(offset + tensor.bytes().len())
    });
    if aligned.is_none() {
        tensors.sort_by_key(|tensor| Reverse(tensor.spec().dtype().size()));
    }
    let (mut entries, mut end) = (Vec::new(), 0);
    for tensor in &tensors {
        let (spec, start) = (tensor.spec(), end);
        end += spec.byte_len();
        let known = TYPES.iter().find(|(dtype, _)| *dtype == spec.dtype());
        let dtype = known
            .ok_or_else(|| io::Error::other("safetensors lacks this type"))?
            .1;
        let info = TensorInfo {
            dtype,
            shape: spec.shape().to_vec(),
            data_offsets: (start, end),
        };
        entries.push((stored_name(tensor).to_owned(), info));
    }
    let mut header = serde_json::to_vec(&Metadata::new(None, entries).map_err(io::Error::other)?)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    out.write_all(&(header.len() as u64).to_le_bytes())?;
    out.write_all(&header)?;
    tensors
        .iter()
        .try_for_each(|tensor| out.write_all(tensor.bytes()))
}
