//! SLEAP's analysis file, as the table that SLEAP exports as CSV.

use hdf5_reader::group::Group;

use super::array::Array;
use crate::demos::source::{Foreign, Frame};
use crate::text::counted;

/// A row for each frame and animal that has any point, or `None` if the file is of another kind.
pub(super) fn frame(root: &Group) -> Foreign<Option<Frame>> {
    let (Ok(tracks), Ok(nodes)) = (root.dataset("tracks"), root.dataset("node_names")) else {
        return Ok(None);
    };
    let points = Array::read(&tracks)?;
    let nodes = nodes.read_strings()?;
    // Strides are in the order track, axis, node, frame. The shape tells which order the file uses, and SLEAP's
    // default, for MATLAB, is tried first.
    let (animals, frames, strides, score_strides) = match points.shape[..] {
        [animals, 2, count, frames] if count == nodes.len() => {
            (animals, frames, [2 * count * frames, count * frames, frames, 1], [count * frames, 0, frames, 1])
        }
        [frames, count, 2, animals] if count == nodes.len() => (
            animals,
            frames,
            [1, animals, 2 * animals, 2 * animals * count],
            [1, 0, animals, animals * count],
        ),
        [frames, animals, count, 2] if count == nodes.len() => {
            (animals, frames, [2 * count, 1, 2, 2 * count * animals], [count, 0, 1, count * animals])
        }
        _ => {
            return Err(format!(
                "`tracks` has the shape {:?}, which does not fit {}",
                points.shape,
                counted(nodes.len(), "node")
            )
            .into());
        }
    };
    let value = |array: &Array, strides: [usize; 4], place: [usize; 4]| {
        let index: usize = strides.iter().zip(place).map(|(stride, index)| stride * index).sum();
        array.values.get(index).copied().unwrap_or(f64::NAN)
    };
    let is_seen = |&(frame, animal): &(usize, usize)| {
        (0..nodes.len()).any(|node| !value(&points, strides, [animal, 0, node, frame]).is_nan())
    };
    let candidates = (0..frames.min(points.values.len()))
        .flat_map(|frame| (0..animals.min(points.values.len())).map(move |animal| (frame, animal)));
    let rows: Vec<(usize, usize)> = candidates.filter(is_seen).collect();

    // Without tracking, the names are an empty array of numbers.
    let names = root.dataset("track_names").and_then(|names| names.read_strings()).unwrap_or_default();
    let scores = root.dataset("point_scores").ok().map(|scores| Array::read(&scores)).transpose()?;
    let mut table = Frame::default()
        .texts(
            "track",
            rows.iter().map(|&(_, animal)| names.get(animal).cloned().unwrap_or(animal.to_string())),
        )
        .wholes("frame_idx", rows.iter().map(|&(frame, _)| Some(frame as i64)));
    for (node, name) in nodes.iter().enumerate() {
        let column = |array: &Array, strides, axis| {
            rows.iter().map(|&(frame, animal)| value(array, strides, [animal, axis, node, frame])).collect()
        };
        table = table
            .numbers(&format!("{name}.x"), column(&points, strides, 0))
            .numbers(&format!("{name}.y"), column(&points, strides, 1));
        if let Some(scores) = &scores {
            table = table.numbers(&format!("{name}.score"), column(scores, score_strides, 0));
        }
    }
    Ok(Some(table))
}
