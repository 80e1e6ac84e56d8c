//! The noise sampler by itself, for tests and benchmarks beside other libraries.

use fastsecagg_proto::crypto::Keystream;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::error::{Result, invalid};

#[pyclass(frozen)]
pub struct Sampler(fastsecagg_noise::Sampler);

#[pymethods]
impl Sampler {
    #[new]
    fn new(sigma: f64) -> Result<Self> {
        let sampler = fastsecagg_noise::Sampler::new(sigma);
        sampler
            .map(Self)
            .ok_or_else(|| invalid("sigma lies from 0.5 to 2^52"))
    }

    /// As int64, from the generator that clients use.
    fn draw<'py>(&self, py: Python<'py>, count: usize, stream: u64) -> Bound<'py, PyByteArray> {
        let mut noise = vec![0; count];
        self.0
            .fill(&mut Keystream::new(&[0; 32], stream), &mut noise);
        PyByteArray::new(py, bytemuck::cast_slice(&noise))
    }

    fn tails(&self) -> Vec<u128> {
        self.0.tails()
    }

    fn chances(&self, magnitude: u64) -> (f64, String) {
        self.0.chances(magnitude)
    }
}
