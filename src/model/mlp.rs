//! ReLU networks that give one output vector for each of several options, such as subtasks.

use burn::tensor::{Device, Tensor};

use crate::device::matrix;
use crate::fused::{dense, dense_relu, given_heads};
use crate::random::{self, Generator};

#[derive(Clone)]
struct Mlp {
    /// Each layer's weights and bias.
    layers: Vec<[Tensor<2>; 2]>,
}

impl Mlp {
    /// The last hidden layer's activations, and the weights and bias of the output layer.
    fn trunk(
        &self,
        inputs: Tensor<2>,
        mut dropout: impl FnMut(Tensor<2>) -> Tensor<2>,
    ) -> (Tensor<2>, &[Tensor<2>; 2]) {
        let (hidden, last) = self.layers.split_at(self.layers.len() - 1);
        (hidden.iter().fold(inputs, |values, layer| dropout(dense_relu(values, layer))), &last[0])
    }

    fn forward(&self, inputs: Tensor<2>, dropout: impl FnMut(Tensor<2>) -> Tensor<2>) -> Tensor<2> {
        let (hidden, last) = self.trunk(inputs, dropout);
        dense(hidden, last)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct MultiHeadShape<'a> {
    pub inputs: usize,
    pub hidden: &'a [usize],
    pub options: usize,
    pub outputs: usize,
    /// A whole network for each option, as in the paper, and not one trunk with a head for each.
    pub separate: bool,
}

impl MultiHeadShape<'_> {
    /// The weights' shapes, for each network and layer.
    pub fn layers(self) -> Vec<Vec<[usize; 2]>> {
        let (networks, heads) = if self.separate { (self.options, 1) } else { (1, self.options) };
        let widths = [&[self.inputs], self.hidden, &[heads * self.outputs]].concat();
        vec![widths.windows(2).map(|pair| [pair[0], pair[1]]).collect(); networks]
    }
}

#[derive(Clone)]
pub(crate) struct MultiHead {
    networks: Vec<Mlp>,
    options: usize,
    outputs: usize,
}

impl MultiHead {
    /// Orthogonal weights, times `last_gain` in the last layer, and zero biases.
    pub fn new(shape: MultiHeadShape<'_>, last_gain: f32, rng: &mut Generator, device: &Device) -> Self {
        let mut networks = Vec::new();
        for shapes in shape.layers() {
            let mut layers = Vec::new();
            for (depth, &[rows, columns]) in shapes.iter().enumerate() {
                let gain = if depth + 1 == shapes.len() { last_gain } else { 1.0 };
                let weights = matrix(orthogonal(rows, columns, gain, rng), columns, device);
                layers.push([weights, Tensor::zeros([1, columns], device)]);
            }
            networks.push(Mlp { layers });
        }
        Self { networks, options: shape.options, outputs: shape.outputs }
    }

    /// Sets each bias of the output layer to `bias(option, output)`.
    pub fn with_bias(mut self, bias: impl Fn(usize, usize) -> f32) -> Self {
        let mut values =
            (0..self.options * self.outputs).map(|index| bias(index / self.outputs, index % self.outputs));
        for [_, bias] in self.networks.iter_mut().filter_map(|network| network.layers.last_mut()) {
            let width = bias.dims()[1];
            *bias = matrix(values.by_ref().take(width).collect(), width, &bias.device());
        }
        self
    }

    /// The outputs under every option, `[rows, options, outputs]`.
    pub fn all(&self, inputs: Tensor<2>) -> Tensor<3> {
        self.all_with_dropout(inputs, |hidden| hidden)
    }

    /// Like [`all`](Self::all), with `dropout` applied to each hidden layer.
    pub fn all_with_dropout(
        &self,
        inputs: Tensor<2>,
        mut dropout: impl FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<3> {
        let rows = inputs.dims()[0];
        let outputs = self.networks.iter().map(|network| network.forward(inputs.clone(), &mut dropout));
        join(outputs.collect(), 1).reshape([rows, self.options, self.outputs])
    }

    /// `[rows, outputs]`, for each row's own option. A separate network runs once for each run of equal options.
    pub fn given(&self, inputs: Tensor<2>, options: &[usize]) -> Tensor<2> {
        self.given_with_dropout(inputs, options, |hidden| hidden)
    }

    /// Like [`given`](Self::given), with `dropout` applied to each hidden layer.
    pub fn given_with_dropout(
        &self,
        inputs: Tensor<2>,
        options: &[usize],
        mut dropout: impl FnMut(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        if self.networks.len() < self.options {
            let (hidden, last) = self.networks[0].trunk(inputs, dropout);
            return given_heads(hidden, last, options, self.outputs);
        }
        let mut first = 0;
        let forward_run = |run: &[usize]| {
            let rows = if run.len() == options.len() {
                inputs.clone()
            } else {
                inputs.clone().narrow(0, first, run.len())
            };
            first += run.len();
            self.networks[run[0]].forward(rows, &mut dropout)
        };
        join(options.chunk_by(usize::eq).map(forward_run).collect(), 0)
    }

    pub fn parameters(&mut self) -> Vec<&mut Tensor<2>> {
        self.networks.iter_mut().flat_map(|network| network.layers.iter_mut().flatten()).collect()
    }

    pub fn parameter_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for (option, network) in self.networks.iter().enumerate() {
            let prefix = if self.networks.len() > 1 { format!("network{option}.") } else { String::new() };
            for depth in 0..network.layers.len() {
                names.push(format!("{prefix}layer{depth}.weight"));
                names.push(format!("{prefix}layer{depth}.bias"));
            }
        }
        names
    }

    /// The parameters of one option's separate network.
    pub fn parameters_of(&mut self, option: usize) -> Vec<&mut Tensor<2>> {
        self.networks[option].layers.iter_mut().flatten().collect()
    }
}

fn join(mut parts: Vec<Tensor<2>>, dimension: usize) -> Tensor<2> {
    if parts.len() == 1 { parts.swap_remove(0) } else { Tensor::cat(parts, dimension) }
}

/// A row-major matrix whose rows or columns, whichever are fewer, are orthogonal with length `gain`.
pub(super) fn orthogonal(rows: usize, columns: usize, gain: f32, rng: &mut Generator) -> Vec<f32> {
    let dot =
        |left: &[f32], right: &[f32]| left.iter().zip(right).map(|(left, right)| left * right).sum::<f32>();
    let mut basis: Vec<Vec<f32>> = Vec::new();
    for _ in 0..rows.min(columns) {
        let mut vector = random::normals(rows.max(columns), rng);
        for earlier in &basis {
            let overlap = dot(&vector, earlier);
            vector.iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= overlap * earlier);
        }
        let length = dot(&vector, &vector).sqrt();
        basis.push(vector.iter().map(|value| value / length).collect());
    }
    let entry =
        |row: usize, column: usize| if rows <= columns { basis[row][column] } else { basis[column][row] };
    (0..rows * columns).map(|index| gain * entry(index / columns, index % columns)).collect()
}
