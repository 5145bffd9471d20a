//! The small part of TensorBoard's format that scalars need. A crate for it would bring a protobuf compiler.

use std::time::{SystemTime, UNIX_EPOCH};

use super::Progress;

// Protobuf's wire types.
const VARINT: u8 = 0;
const FIXED_64: u8 = 1;
const LENGTH_DELIMITED: u8 = 2;
const FIXED_32: u8 = 5;

/// The byte that starts a protobuf field whose number is below 16.
const fn key(number: u8, wire_type: u8) -> u8 {
    number << 3 | wire_type
}

/// The first two events of a file: its version, and the start of a session. The second makes TensorBoard drop what it
/// has read for `step` and later.
pub(super) fn header(step: usize) -> Vec<u8> {
    const START: [u8; 2] = [key(1, VARINT), 1];
    [event(0, &field(3, b"brain.Event:2")), event(step, &field(7, &START))].concat()
}

fn event(step: usize, content: &[u8]) -> Vec<u8> {
    let wall_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    record(
        &[&[key(1, FIXED_64)][..], &wall_time.to_le_bytes(), &[key(2, VARINT)], &varint(step), content]
            .concat(),
    )
}

/// One event with the iteration's metrics, at the step `progress.updates`.
pub(super) fn scalars(progress: &Progress) -> Vec<u8> {
    let value = |(tag, value): (&str, f64)| {
        field(
            1,
            &[&field(1, tag.as_bytes())[..], &[key(2, FIXED_32)], &(value as f32).to_le_bytes()].concat(),
        )
    };
    let metrics = progress.metrics.iter().map(|(name, &value)| (&name[..], value));
    let summary: Vec<u8> =
        metrics.chain([("environment_steps", progress.steps as f64)]).flat_map(value).collect();
    event(progress.updates, &field(5, &summary))
}

/// A length-delimited protobuf field.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[key(number, LENGTH_DELIMITED)][..], &varint(bytes.len()), bytes].concat()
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
