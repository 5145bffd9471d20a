//! Making a fused pass one node of Burn's autodiff graph.

use std::fmt;
use std::ops::Range;

use burn::tensor::{DType, Device, Tensor, TensorData};
use burn_autodiff::Autodiff;
use burn_autodiff::checkpoint::base::Checkpointer;
use burn_autodiff::checkpoint::strategy::NoCheckpointing;
use burn_autodiff::grads::Gradients;
use burn_autodiff::ops::{Backward, Ops};
use burn_flex::{Flex, FlexTensor};

use super::product::Operand;

/// A row-major matrix in a tensor's own memory. Clones share the memory until one of them writes.
#[derive(Clone)]
pub(super) struct Matrix {
    tensor: FlexTensor,
    /// Where the values lie in the tensor's storage.
    place: Range<usize>,
    pub rows: usize,
    pub columns: usize,
}

impl Matrix {
    pub fn new(values: Vec<f32>, columns: usize) -> Self {
        let shape = [values.len() / columns, columns];
        Self::from_flex(FlexTensor::from_data(TensorData::new(values, shape)))
    }

    /// A tensor's values without its gradient, or `None` if a fused pass cannot take the tensor.
    pub fn constant(tensor: &Tensor<2>) -> Option<Self> {
        if !is_fusable(tensor) {
            return None;
        }
        tensor.clone().without_autodiff().try_into_primitive::<Flex>().ok().map(Self::from_flex)
    }

    fn from_flex(tensor: FlexTensor) -> Self {
        let Some((start, end)) = tensor.layout().contiguous_offsets() else {
            return Self::from_flex(tensor.to_contiguous());
        };
        let [rows, columns] = tensor.layout().shape().dims();
        Self { tensor, place: start..end, rows, columns }
    }

    pub fn values(&self) -> &[f32] {
        &self.tensor.storage()[self.place.clone()]
    }

    pub fn values_mut(&mut self) -> &mut [f32] {
        &mut self.tensor.storage_mut()[self.place.clone()]
    }

    pub fn operand(&self) -> Operand<'_> {
        Operand::new(self.values(), self.columns)
    }
}

/// Turns the gradient of an operation's output into the gradients of its inputs. The flags say which inputs need one.
pub(super) type BackwardPass<const N: usize> =
    Box<dyn FnOnce(Matrix, [bool; N]) -> [Option<Matrix>; N] + Send>;

/// Runs the fused pass `forward`, which returns its output and its backward pass. Returns `None` unless all inputs are
/// non-empty `f32` matrices on `cpu`, and the caller must then use the tensor form.
pub(super) fn fuse<const N: usize>(
    inputs: [&Tensor<2>; N],
    forward: impl FnOnce([Matrix; N]) -> (Matrix, BackwardPass<N>),
) -> Option<Tensor<2>> {
    if !inputs.into_iter().all(is_fusable) {
        return None;
    }
    if !inputs.iter().any(|input| input.is_autodiff()) {
        let primitives = all_some(inputs.map(|input| input.clone().try_into_primitive::<Flex>().ok()))?;
        let (output, _) = forward(primitives.map(Matrix::from_flex));
        return Some(Tensor::from_primitive::<Flex>(output.tensor));
    }
    let primitives =
        all_some(inputs.map(|input| input.clone().autodiff().try_into_primitive::<Autodiff<Flex>>().ok()))?;
    let nodes = primitives.each_ref().map(|primitive| primitive.node());
    let (output, backward) =
        forward(primitives.map(|primitive| Matrix::from_flex(primitive.into_primitive())));
    let output = Node(backward).prepare::<NoCheckpointing>(nodes).compute_bound().stateless(output.tensor);
    Some(Tensor::from_primitive::<Autodiff<Flex>>(output))
}

fn is_fusable(tensor: &Tensor<2>) -> bool {
    tensor.device() == Device::flex() && tensor.dtype() == DType::F32 && !tensor.dims().contains(&0)
}

fn all_some<T, const N: usize>(options: [Option<T>; N]) -> Option<[T; N]> {
    options.into_iter().collect::<Option<Vec<T>>>()?.try_into().ok()
}

struct Node<const N: usize>(BackwardPass<N>);

impl<const N: usize> fmt::Debug for Node<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a fused pass")
    }
}

impl<const N: usize> Backward<Flex, N> for Node<N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, store: &mut Gradients, _: &mut Checkpointer) {
        let wanted = ops.parents.each_ref().map(Option::is_some);
        let gradients = self.0(Matrix::from_flex(store.consume::<Flex>(&ops.node)), wanted);
        for (parent, gradient) in ops.parents.into_iter().zip(gradients) {
            if let Some((parent, gradient)) = parent.zip(gradient) {
                store.register::<Flex>(parent.id, gradient.tensor);
            }
        }
    }
}
