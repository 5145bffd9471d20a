//! Decoding text files, comparing names, and formatting messages and CSV.

use std::borrow::Cow;
use std::io::{self, Write};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// An encoding is guessed from this many lines that are not ASCII.
const SAMPLED_LINES: usize = 2000;

pub(crate) struct Decoded<'a> {
    pub text: Cow<'a, str>,
    /// The name of its encoding, if that had to be guessed.
    pub guessed: Option<&'static str>,
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Any other encoding is guessed.
pub(crate) fn decode(bytes: &[u8]) -> Result<Decoded<'_>, String> {
    let utf32 = |word: fn([u8; 4]) -> u32| {
        let (words, _) = bytes.as_chunks();
        let text: Option<String> = words.iter().map(|&bytes| char::from_u32(word(bytes))).collect();
        text.map(|text| Cow::Owned(text.trim_start_matches('\u{feff}').to_owned()))
    };
    let strict = |encoding: &'static Encoding, bom_length: usize| {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_length..])
    };
    // Without a byte-order mark, the zero bytes in the first character show its width and byte order.
    let text = match (bytes, Encoding::for_bom(bytes)) {
        ([0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..], _) => utf32(u32::from_le_bytes),
        ([0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..], _) => utf32(u32::from_be_bytes),
        (_, Some((encoding, bom_length))) => strict(encoding, bom_length),
        ([1..=255, 0, ..], _) => strict(UTF_16LE, 0),
        ([0, 1..=255, ..], _) => strict(UTF_16BE, 0),
        _ => match strict(UTF_8, 0) {
            None => {
                let encoding = guess_encoding(bytes);
                return Ok(Decoded { text: encoding.decode(bytes).0, guessed: Some(encoding.name()) });
            }
            text => text,
        },
    };
    let text = text.ok_or("the text is not valid in the encoding that it starts in; save it as UTF-8")?;
    Ok(Decoded { text, guessed: None })
}

fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let lines = bytes.split_inclusive(|&byte| byte == b'\n');
    for line in lines.filter(|line| !line.is_ascii()).take(SAMPLED_LINES) {
        detector.feed(line, false);
    }
    detector.feed(&[], true);
    detector.guess(None, Utf8Detection::Deny)
}

/// A note on the first two names that differ only in case, width, accents or closing punctuation.
pub(crate) fn look_alike_note<'a>(kind: &str, names: impl IntoIterator<Item = &'a String>) -> Option<String> {
    let mut seen = std::collections::HashMap::new();
    for name in names {
        if let Some(earlier) = seen.insert(skeleton(name), name)
            && earlier != name
        {
            return Some(format!("`{earlier}` and `{name}` look alike, but are read as two {kind}"));
        }
    }
    None
}

/// Formats a positive number with just enough decimals to show two significant digits.
pub(crate) fn two_digits(number: f64) -> String {
    format!("{number:.*}", decimals(number))
}

/// How many decimals are needed to show two significant digits of a positive number.
pub(crate) fn decimals(number: f64) -> usize {
    (1.0 - number.log10().floor()).clamp(0.0, 40.0) as usize
}

/// Lower case, with underscores for spaces, dashes and dots.
pub(crate) fn plain_name(name: &str) -> String {
    let words = name.split(|c: char| c.is_whitespace() || "-._\u{feff}".contains(c));
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_").to_lowercase()
}

/// A key that is equal for names that differ only in case, width, accented letters or closing punctuation.
fn skeleton(name: &str) -> String {
    let mut skeleton = String::new();
    for letter in name.trim_end_matches(['.', ',', ';', ':']).chars() {
        match u32::from(letter) {
            0xc0..=0x24f => skeleton.push('?'),
            // A combining accent, which belongs to the letter before it.
            0x300..=0x36f => {
                skeleton.pop();
                skeleton.push('?');
            }
            full_width @ 0xff01..=0xff5e => skeleton.push(char::from((full_width - 0xfee0) as u8)),
            _ => skeleton.push(letter),
        }
    }
    skeleton.to_lowercase()
}

/// The known name that is nearest to a misspelt one.
pub(crate) fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    known.into_iter().min_by_key(|candidate| strsim::damerau_levenshtein(name, candidate))
}

/// The message for a name that is none of the known ones.
pub(crate) fn unknown(kind: &str, name: &str, known: &[&str]) -> String {
    let nearest = nearest(name, known.iter().copied()).unwrap_or_default();
    format!("unknown {kind} `{name}`; did you mean `{nearest}`? The choices are {}", known.join(", "))
}

fn looks_like_formula(name: &str) -> bool {
    let bare = name.trim_start_matches(['\'', ' ']);
    bare.starts_with(['=', '+', '-', '@', '\t', '\r']) && bare.parse::<i64>().is_err()
}

/// Puts an apostrophe before a name that a spreadsheet would run as a formula.
pub(crate) fn guard_cell(name: &str) -> Cow<'_, str> {
    if looks_like_formula(name) { format!("'{name}").into() } else { name.into() }
}

/// Undoes [`guard_cell`].
pub(crate) fn unguard_cell(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|name| looks_like_formula(name)).unwrap_or(cell)
}

/// A probability as `{:.6}` writes it, many times faster.
pub(crate) fn six_decimals(probability: f32) -> [u8; 8] {
    let mut text = *b"0.000000";
    let mut rest = (f64::from(probability) * 1e6).round_ties_even() as u32;
    for place in [7, 6, 5, 4, 3, 2, 0] {
        text[place] += (rest % 10) as u8;
        rest /= 10;
    }
    text
}

/// "1 episode", or "2 episodes".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// "there is 1 episode", or "there are 2 episodes".
pub(crate) fn there_are(count: usize, noun: &str) -> String {
    format!("there {} {}", if count == 1 { "is" } else { "are" }, counted(count, noun))
}

/// Joins the first eight items with commas, and counts the rest. `None` if there are no items.
pub(crate) fn listed(items: impl Iterator<Item = impl ToString>) -> Option<String> {
    listed_up_to(8, items)
}

pub(crate) fn listed_up_to(most: usize, items: impl Iterator<Item = impl ToString>) -> Option<String> {
    let items: Vec<String> = items.map(|item| item.to_string()).collect();
    let (shown, rest) = items.split_at(items.len().min(most));
    if shown.is_empty() {
        return None;
    }
    let list = shown.join(", ");
    Some(if rest.is_empty() { list } else { format!("{list} and {} more", rest.len()) })
}

/// Writes CSV, and keeps the kind of an I/O error, which the `csv` crate would wrap.
pub(crate) struct CsvWriter<W: Write>(csv::Writer<W>);

impl<W: Write> CsvWriter<W> {
    pub fn new(out: W) -> Self {
        Self(csv::Writer::from_writer(out))
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<[u8]>>) -> io::Result<()> {
        self.0.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_decimals_are_those_of_the_standard_library() {
        let ties = (0..=128).map(|part| part as f32 / 128.0);
        for probability in (0..10_000).map(|part| part as f32 / 9973.0).chain(ties).chain([1e-9, 0.999_999_6])
        {
            assert_eq!(six_decimals(probability), format!("{probability:.6}").as_bytes());
        }
    }
}
