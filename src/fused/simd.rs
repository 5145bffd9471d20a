//! Running a loop with the widest vector instructions that the processor turns out to have.

use pulp::{Arch, WithSimd};

pub(super) fn dispatch<Work: WithSimd>(work: Work) -> Work::Output {
    let widest = Arch::new();
    // Burn builds `pulp` without the feature by which `Arch` would know AVX2.
    #[cfg(target_arch = "x86_64")]
    if let (Arch::Scalar, Some(avx2)) = (widest, pulp::x86::V3::try_new()) {
        return pulp::Simd::vectorize(avx2, work);
    }
    widest.dispatch(work)
}

/// Lets the compiler vectorise the loops in `work`. Mark it, and all that it calls, `#[inline(always)]`.
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    dispatch(work)
}

/// Replaces each value by a function of it, which must not branch. Mark a long one `#[inline(always)]`, and
/// let it capture by `move`: a number behind a reference might be one of the values, so the loop would stay scalar.
pub(crate) fn map_in_place<T: Copy>(values: &mut [T], function: impl Fn(T) -> T) {
    vectorised(
        #[inline(always)]
        move || {
            for value in values {
                *value = function(*value);
            }
        },
    );
}

/// The same with a function of each value and of the one at its place in another slice.
pub(crate) fn combine(values: &mut [f32], others: &[f32], function: impl Fn(f32, f32) -> f32) {
    vectorised(
        #[inline(always)]
        move || {
            for (value, &other) in values.iter_mut().zip(others) {
                *value = function(*value, other);
            }
        },
    );
}
