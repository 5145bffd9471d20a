//! Finding the header, the separator and the meaning of each column.

use std::collections::BTreeMap;

use crate::error::{Error, Place, Result, ensure};
use crate::{limits, text};

const SEPARATORS: [u8; 5] = *b",;\t| ";
const KEYS: [&str; 3] = ["episode", "step", "agent"];
const OPTIONAL: [&str; 5] = ["action", "subtask", "reward", "terminated", "won"];
const MOST_TITLE_LINES: usize = 200;

/// Where each kind of value is, as positions in a record.
pub(super) struct Columns {
    pub separator: u8,
    /// The header's offset in the text, and its line, from 1.
    pub offset: usize,
    pub line: u64,
    pub names: Vec<String>,
    /// Episode, step and agent.
    pub keys: [usize; 3],
    pub subtask: Option<usize>,
    /// The number columns, in the order of [`Part`]. One that the file lacks is `None`.
    pub numbers: Vec<Option<usize>>,
    /// Where each part starts in `numbers`, and where the last ends.
    bounds: [usize; 8],
    pub notes: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    Observation,
    Continuous,
    Mask,
    Discrete,
    Reward,
    Terminated,
    Won,
}

pub(super) fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

/// A cell without the space around it, or the quotes that such space hid from the parser.
pub(super) fn trimmed(cell: &str) -> &str {
    let cell = cell
        .trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}' || letter == '\u{200b}');
    cell.strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .filter(|inner| !inner.contains('"'))
        .unwrap_or(cell)
}

pub(super) fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).collect::<String>().to_lowercase()
}

impl Columns {
    pub fn find(text: &str) -> Result<Self> {
        let (mut offset, mut best) = (0, (0, 0, 1, b',', Vec::new()));
        for (line, content) in (1..).zip(text.split_inclusive('\n').take(MOST_TITLE_LINES)) {
            for separator in SEPARATORS {
                let Some(Ok(record)) = reader(content, separator).records().next() else { continue };
                let names: Vec<String> = record.iter().map(|name| trimmed(name).to_owned()).collect();
                let known = KEYS
                    .iter()
                    .chain(&["obs0", "action", "action0"])
                    .filter(|key| names.iter().any(|name| plain(name) == **key))
                    .count();
                if known > best.0 {
                    best = (known, offset, line, separator, names);
                }
            }
            if best.0 >= 5 {
                break;
            }
            offset += content.len();
        }
        let (known, offset, line, separator, names) = best;
        ensure!(
            known >= 2,
            Error::data,
            "no header was found; a CSV file needs the columns `episode`, `step`, `agent`, `obs_0`… and `action` or `action_0`…"
        );
        Self::new(names, separator, offset, line)
            .map_err(|error| error.within(Place { line: Some(line), ..Place::default() }))
    }

    fn new(names: Vec<String>, separator: u8, offset: usize, line: u64) -> Result<Self> {
        // By stem, and by number for the columns that come in series.
        let mut found: BTreeMap<(String, Option<usize>), usize> = BTreeMap::new();
        let mut ignored = Vec::new();
        for (position, name) in names.iter().enumerate() {
            let plain = plain(name);
            let stem = plain.trim_end_matches(|letter: char| letter.is_ascii_digit());
            let index = (stem != plain).then(|| plain[stem.len()..].parse().unwrap_or(usize::MAX));
            // pandas renames a second `obs_1` to `obs_1.1`, which must not pass for `obs_11`.
            let one_number =
                name.split(|letter: char| !letter.is_ascii_digit()).filter(|run| !run.is_empty()).count()
                    == 1;
            let known = if index.is_some() {
                one_number && ["obs", "action", "mask"].contains(&stem)
            } else {
                KEYS.contains(&stem) || OPTIONAL.contains(&stem)
            };
            if !known {
                ignored.push(name.as_str());
            } else if found.insert((stem.into(), index), position).is_some() {
                return Err(Error::data(format!("the column `{name}` appears twice")));
            }
        }
        let single = |name: &str| found.get(&(name.into(), None)).copied();
        let near = |name: &str| {
            text::nearest(name, ignored.iter().copied())
                .filter(|other| strsim::damerau_levenshtein(&plain(other), &plain(name)) <= 2)
        };
        let missing = |name: &str| {
            Error::data(format!(
                "the column `{name}` is missing{}",
                near(name).map_or(String::new(), |other| format!("; is `{other}` meant for it?"))
            ))
        };
        let series = |stem: &str| {
            let members =
                found.iter().filter(|((other, index), _)| other == stem && index.is_some()).enumerate();
            let positions = members.map(|(expected, ((_, index), &position))| {
                if *index == Some(expected) {
                    Ok(Some(position))
                } else {
                    Err(missing(&format!("{stem}_{expected}")))
                }
            });
            let positions: Vec<Option<usize>> = positions.collect::<Result<_>>()?;
            limits::check(&format!("`{stem}` columns"), positions.len(), limits::WIDTH).map(|()| positions)
        };
        let [episode, step, agent] = KEYS.map(|key| single(key).ok_or_else(|| missing(key)));
        let keys = [episode?, step?, agent?];
        let singles = ["action", "reward", "terminated", "won"].map(|name| vec![single(name)]);
        let parts = [&[series("obs")?, series("action")?, series("mask")?][..], &singles].concat();
        if parts[Part::Observation as usize].is_empty() {
            return Err(missing("obs_0"));
        }
        if parts[Part::Continuous as usize].is_empty() && single("action").is_none() {
            return Err(missing("action"));
        }
        let misspelt = |name: &&str| {
            near(name)
                .filter(|_| single(name).is_none())
                .map(|other| format!("the column `{other}` is ignored; is it meant for `{name}`?"))
        };
        Ok(Self {
            bounds: std::array::from_fn(|part| parts[..part].iter().map(Vec::len).sum()),
            notes: ["subtask", "reward", "terminated"].iter().filter_map(misspelt).collect(),
            subtask: single("subtask"),
            numbers: parts.concat(),
            separator,
            offset,
            line,
            keys,
            names,
        })
    }

    pub fn range(&self, part: Part) -> std::ops::Range<usize> {
        self.bounds[part as usize]..self.bounds[part as usize + 1]
    }

    /// The header's name for a part's `index`-th column.
    pub fn name(&self, part: Part, index: usize) -> &str {
        self.numbers[self.range(part).start + index].map_or("", |position| &self.names[position])
    }
}
