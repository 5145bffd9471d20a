//! Choosing a device, and moving values to and from it.

use std::sync::atomic::{AtomicU64, Ordering};

use burn::tensor::{Device, Int, Tensor, TensorData};

use crate::error::{Error, Result};
use crate::text;

static READS: AtomicU64 = AtomicU64::new(0);

/// The device called `cpu` (or `flex`), `ndarray` or `wgpu`.
///
/// Fails, and says what to do, when its cargo feature is off or no graphics adapter is found.
pub fn named(name: &str) -> Result<Device> {
    match name {
        "cpu" | "flex" => Ok(Device::flex()),
        #[cfg(feature = "ndarray")]
        #[allow(deprecated)]
        "ndarray" => Ok(Device::ndarray()),
        #[cfg(feature = "wgpu")]
        "wgpu" => wgpu(),
        _ if ["ndarray", "wgpu"].contains(&name) => Err(Error::Device(format!(
            "this build has no `{name}` device; build it with `--features {name}`, or use `cpu`"
        ))),
        _ => Err(Error::Device(text::unknown("device", name, &["cpu", "ndarray", "wgpu"]))),
    }
}

#[cfg(feature = "wgpu")]
fn wgpu() -> Result<Device> {
    use burn::tensor::{DeviceKind, DeviceType};
    // Burn panics at the first tensor when there is no adapter, so look for one first.
    if Device::enumerate(DeviceType::Wgpu).into_vec().is_empty() {
        return Err(Error::Device(
            "wgpu found no graphics adapter; install a Vulkan, Metal or DirectX 12 driver \
             (on Debian, `mesa-vulkan-drivers`), or use `cpu`"
                .into(),
        ));
    }
    Ok(Device::wgpu(DeviceKind::DefaultDevice))
}

/// How often this process has waited for values to come back from a device. For benchmarks.
pub fn reads() -> u64 {
    READS.load(Ordering::Relaxed)
}

pub(crate) fn read<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f32>> {
    READS.fetch_add(1, Ordering::Relaxed);
    tensor
        .try_into_vec_as()
        .map_err(|cause| Error::Device(format!("reading from the device failed: {cause}")))
}

pub(crate) fn matrix(values: Vec<f32>, width: usize, device: &Device) -> Tensor<2> {
    let rows = values.len() / width;
    Tensor::from_data(TensorData::new(values, [rows, width]), device)
}

pub(crate) fn indices(values: impl IntoIterator<Item = usize>, device: &Device) -> Tensor<1, Int> {
    let values: Vec<i32> = values.into_iter().map(|value| value as i32).collect();
    let count = values.len();
    Tensor::from_data(TensorData::new(values, [count]), device)
}

/// The given rows of a matrix.
pub(crate) fn take_rows(tensor: Tensor<2>, rows: impl IntoIterator<Item = usize>) -> Tensor<2> {
    let rows = indices(rows, &tensor.device());
    tensor.select(0, rows)
}

/// The entries at the given rows and columns, as one column.
pub(crate) fn take_cells(tensor: Tensor<2>, cells: impl IntoIterator<Item = (usize, usize)>) -> Tensor<2> {
    let [rows, width] = tensor.dims();
    take_rows(tensor.reshape([rows * width, 1]), cells.into_iter().map(|(row, column)| row * width + column))
}

/// Whether batches should come in few sizes, because the device compiles its kernels as shapes appear.
pub(crate) fn compiles_kernels(device: &Device) -> bool {
    *device != Device::flex()
}
