//! Choosing a device, and moving values to and from it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use burn::tensor::{Device, Int, Tensor, TensorData};

use crate::error::{Error, Result};
use crate::text;

/// The most values in one tensor on an accelerator. It is half of what every WebGPU adapter can bind.
pub(crate) const MOST_VALUES: usize = 1 << 24;

static READS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// It is `Some` only on the thread that [`traffic`] starts.
    static RECORD: RefCell<Option<Record>> = const { RefCell::new(None) };
}

#[derive(Default)]
struct Record {
    uploads: usize,
    reads: usize,
    shapes: BTreeSet<[usize; 2]>,
}

/// What some work sent to a device and took back, which is what costs time on a GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// How many tensors it uploaded.
    pub uploads: usize,
    /// How often it waited for values to come back.
    pub reads: usize,
    /// How many distinct shapes the uploads had. They determine all other tensors' shapes, and each new shape may need
    /// a new kernel.
    pub shapes: usize,
}

/// The device called `cpu` (or `flex`), `ndarray` or `wgpu`.
///
/// # Errors
/// [`Error::Device`] if the name is unknown, if the device's cargo feature is off, or if `wgpu` finds no graphics
/// adapter. The message says what to do.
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

/// Runs some work on one new thread, and counts its traffic. Tensors that your own code moves are not counted.
///
/// # Errors
/// [`Error::Device`] if the thread cannot be started.
pub fn traffic<T: Send>(work: impl FnOnce() -> T + Send) -> Result<(T, Traffic)> {
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .build()
        .map_err(|cause| Error::Device(format!("no thread could be started: {cause}")))?;
    Ok(pool.install(|| {
        RECORD.set(Some(Record::default()));
        let result = work();
        let Record { uploads, reads, shapes } = RECORD.take().unwrap_or_default();
        (result, Traffic { uploads, reads, shapes: shapes.len() })
    }))
}

fn record(change: impl FnOnce(&mut Record)) {
    RECORD.with_borrow_mut(|record| record.as_mut().map(change));
}

fn record_upload(shape: [usize; 2]) {
    record(|record| {
        record.uploads += 1;
        record.shapes.insert(shape);
    });
}

pub(crate) fn read<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f32>> {
    READS.fetch_add(1, Ordering::Relaxed);
    record(|record| record.reads += 1);
    tensor
        .try_into_vec_as()
        .map_err(|cause| Error::Device(format!("reading from the device failed: {cause}")))
}

pub(crate) fn matrix(values: Vec<f32>, width: usize, device: &Device) -> Tensor<2> {
    let rows = values.len() / width;
    record_upload([rows, width]);
    Tensor::from_data(TensorData::new(values, [rows, width]), device)
}

/// Uploads a matrix, with rows of zeros added up to [`padded_rows`].
pub(crate) fn padded_matrix(mut values: Vec<f32>, width: usize, device: &Device) -> Tensor<2> {
    values.resize(padded_rows(values.len() / width, device) * width, 0.0);
    matrix(values, width, device)
}

/// A batch's items, with the last one repeated up to [`padded_rows`].
pub(crate) fn padded<T: Copy>(mut items: Vec<T>, device: &Device) -> Vec<T> {
    if let Some(&last) = items.last() {
        items.resize(padded_rows(items.len(), device), last);
    }
    items
}

pub(crate) fn indices(values: impl IntoIterator<Item = usize>, device: &Device) -> Tensor<1, Int> {
    let values: Vec<i32> = values.into_iter().map(|value| value as i32).collect();
    let count = values.len();
    record_upload([count, 1]);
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

/// Whether the device is something other than the CPU. Reading from such a device means waiting, and new shapes may need
/// new kernels.
pub(crate) fn is_accelerator(device: &Device) -> bool {
    #[cfg(feature = "ndarray")]
    #[allow(deprecated)]
    if *device == Device::ndarray() {
        return false;
    }
    *device != Device::flex()
}

/// On an accelerator, batches are padded to a power of two, so that their shapes repeat.
fn padded_rows(rows: usize, device: &Device) -> usize {
    if is_accelerator(device) { rows.next_power_of_two() } else { rows }
}

/// How many rows of this width a network takes at once. It is a power of two: on the CPU, few enough for its
/// cache, and on an accelerator, as many as fit.
pub(crate) fn batch_rows(device: &Device, width: usize) -> usize {
    let rows = if is_accelerator(device) {
        // Hidden layers are seldom wider than 512.
        MOST_VALUES / width.max(512)
    } else {
        ((1 << 17) / width).clamp(32, 512)
    };
    1 << rows.max(1).ilog2()
}
