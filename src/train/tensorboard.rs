//! The little of TensorBoard's format that scalars need. A crate for it would bring a protobuf compiler.

use std::time::{SystemTime, UNIX_EPOCH};

use super::Progress;

/// What opens a file: its version, and word that a session starts, at which TensorBoard forgets what it has read
/// from `step` on.
pub(super) fn header(step: usize) -> Vec<u8> {
    const START: [u8; 2] = [1 << 3, 1];
    [event(0, &field(3, b"brain.Event:2")), event(step, &field(7, &START))].concat()
}

fn event(step: usize, content: &[u8]) -> Vec<u8> {
    let wall_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    record(&[&[1 << 3 | 1][..], &wall_time.to_le_bytes(), &[2 << 3], &varint(step), content].concat())
}

/// One event with the iteration's figures, at the step `progress.updates`.
pub(super) fn scalars(progress: &Progress) -> Vec<u8> {
    let value = |(tag, value): (&str, f64)| {
        field(1, &[&field(1, tag.as_bytes())[..], &[2 << 3 | 5], &(value as f32).to_le_bytes()].concat())
    };
    let figures = progress.metrics.iter().map(|(name, &value)| (&name[..], value));
    let summary: Vec<u8> =
        figures.chain([("environment_steps", progress.steps as f64)]).flat_map(value).collect();
    event(progress.updates, &field(5, &summary))
}

/// A protobuf field that has a length.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2][..], &varint(bytes.len()), bytes].concat()
}

fn varint(mut value: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

/// TFRecord's frame: the length and the data, each followed by its masked checksum.
fn record(data: &[u8]) -> Vec<u8> {
    let checksum =
        |bytes: &[u8]| crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes();
    let length = (data.len() as u64).to_le_bytes();
    [&length[..], &checksum(&length), data, &checksum(data)].concat()
}
