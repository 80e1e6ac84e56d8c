//! Lanes in NEON registers. The compiler leaves most of the portable path's products scalar there.

use std::arch::aarch64::*;

use super::Lanes;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Neon;

macro_rules! lanewise {
    ($($name:ident($a:ident, $b:ident) = $value:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, $a: uint32x4_t, $b: uint32x4_t) -> uint32x4_t {
            // SAFETY: this module is compiled only for targets with NEON, and these intrinsics
            // touch no memory.
            unsafe { $value }
        }
    )*};
}

impl Lanes for Neon {
    type Vector = uint32x4_t;
    const COUNT: usize = 4;
    /// Four lanes are too few for packing to gain.
    const SHUFFLES: bool = false;

    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    fn splat(self, value: u32) -> uint32x4_t {
        bytemuck::cast([value; 4])
    }

    #[inline(always)]
    fn load_bytes(self, from: &[u8]) -> uint32x4_t {
        bytemuck::pod_read_unaligned(&from[..16])
    }

    #[inline(always)]
    fn store_bytes(self, to: &mut [u8], vector: uint32x4_t) {
        to[..16].copy_from_slice(bytemuck::bytes_of(&vector));
    }

    #[inline(always)]
    fn gather(self, a: uint32x4_t, indices: uint32x4_t) -> uint32x4_t {
        let lanes: [u32; 4] = bytemuck::cast(a);
        let indices: [u32; 4] = bytemuck::cast(indices);
        bytemuck::cast(indices.map(|index| lanes[index as usize % 4]))
    }

    lanewise! {
        add(a, b) = vaddq_u32(a, b);
        sub(a, b) = vsubq_u32(a, b);
        // Read as unsigned, a negative `a` is above 2^31, and `a + q` is not.
        lift(a, q) = vminq_u32(a, vaddq_u32(a, q));
        max(a, b) = vmaxq_u32(a, b);
        and(a, b) = vandq_u32(a, b);
        or(a, b) = vorrq_u32(a, b);
        mul_low(a, b) = vmulq_u32(a, b);
        mul_high(a, b) = vuzp2q_u32(
            vreinterpretq_u32_u64(vmull_u32(vget_low_u32(a), vget_low_u32(b))),
            vreinterpretq_u32_u64(vmull_high_u32(a, b)),
        );
        // The instruction reads only a count's low byte, and shifts right if that is negative.
        shift_left(a, counts) = vshlq_u32(a, vreinterpretq_s32_u32(vminq_u32(counts, vdupq_n_u32(32))));
        shift_right(a, counts) =
            vshlq_u32(a, vnegq_s32(vreinterpretq_s32_u32(vminq_u32(counts, vdupq_n_u32(32)))));
    }
}
