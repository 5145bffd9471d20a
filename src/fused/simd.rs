//! Running a loop with the widest vector instructions that the processor turns out to have.

use pulp::{Arch, WithSimd};

pub(super) fn dispatch<Work: WithSimd>(work: Work) -> Work::Output {
    let widest = Arch::new();
    // Burn builds `pulp` without the feature that lets `Arch` detect AVX2, so check for that here.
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

/// Replaces each value by `function(value)`. The function must not branch. If it is long, mark it `#[inline(always)]`.
/// Let it capture by `move`: a number behind a reference might alias the values, which would keep the loop scalar.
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

/// Replaces each value by `function(value, other)`, where `other` has the same index in `others`. The advice on
/// [`map_in_place`] applies.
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
