//! Lanes as plain arrays. Every operation is a fixed-length loop without branches, and the
//! multiplications are 32 x 32 bits, so the compiler can map them to SSE2 and the like.

use super::Lanes;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Portable<const N: usize>;

macro_rules! lanewise {
    ($($name:ident($a:ident, $b:ident) = $value:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, left: [u32; N], right: [u32; N]) -> [u32; N] {
            let mut result = [0; N];
            for lane in 0..N {
                let $a = left[lane];
                let $b = right[lane];
                result[lane] = $value;
            }
            result
        }
    )*};
}

impl<const N: usize> Lanes for Portable<N> {
    type Vector = [u32; N];
    const COUNT: usize = N;
    const SHUFFLES: bool = false;

    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    fn splat(self, value: u32) -> [u32; N] {
        [value; N]
    }

    #[inline(always)]
    fn load_bytes(self, from: &[u8]) -> [u32; N] {
        bytemuck::pod_read_unaligned(&from[..4 * N])
    }

    #[inline(always)]
    fn store_bytes(self, to: &mut [u8], vector: [u32; N]) {
        to[..4 * N].copy_from_slice(bytemuck::bytes_of(&vector));
    }

    #[inline(always)]
    fn gather(self, a: [u32; N], indices: [u32; N]) -> [u32; N] {
        indices.map(|index| a[index as usize % N])
    }

    lanewise! {
        add(a, b) = a.wrapping_add(b);
        sub(a, b) = a.wrapping_sub(b);
        lift(a, q) = a.wrapping_add(std::hint::select_unpredictable((a as i32) < 0, q, 0));
        max(a, b) = a.max(b);
        and(a, b) = a & b;
        or(a, b) = a | b;
        mul_low(a, b) = a.wrapping_mul(b);
        mul_high(a, b) = ((u64::from(a) * u64::from(b)) >> 32) as u32;
        shift_left(a, count) = a.unbounded_shl(count);
        shift_right(a, count) = a.unbounded_shr(count);
    }
}
