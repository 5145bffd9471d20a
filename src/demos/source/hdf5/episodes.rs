//! Minari's and robomimic's files, which have a group for each episode, as tables in our own layout.

use std::collections::BTreeSet;

use hdf5_reader::group::Group;

use super::array::{Array, reader};
use crate::demos::source::{Foreign, Frame};
use crate::text::listed;

/// Where an episode keeps its observations. The first that it has is taken.
const OBSERVATIONS: [&str; 3] = ["observations", "obs", "states"];
/// Its other arrays, and our column for each.
const SINGLES: [(&str, &str); 4] = [
    ("rewards", "reward"),
    ("terminations", "terminated"),
    ("dones", "terminated"),
    ("truncations", "truncated"),
];
/// A picture has colours, or else a height and a width of at least this.
const SMALLEST_PICTURE: u64 = 32;
/// No real file nests deeper, and a damaged one may loop.
const DEEPEST: usize = 8;

/// A frame for each episode. There are none if the file is of another kind.
pub(super) fn frames(root: &Group, notes: &mut Vec<String>) -> Foreign<Vec<Frame>> {
    let mut episodes = root.group("data").map_or_else(|_| root.groups(), |data| data.groups())?;
    episodes.retain(|episode| episode.dataset("actions").is_ok() || episode.group("actions").is_ok());
    episodes.sort_by_cached_key(|episode| in_natural_order(episode.name()));
    let (mut frames, mut left_out, mut first_names) = (Vec::new(), BTreeSet::new(), None);
    for episode in &episodes {
        let mut read = |name: &str| {
            let mut arrays = Vec::new();
            collect(episode, name, "", &mut arrays, &mut left_out).map(|()| arrays)
        };
        let (actions, mut observations) = (read("actions")?, Vec::new());
        for name in OBSERVATIONS {
            if observations.is_empty() {
                observations = read(name)?;
            }
        }
        let names = observations.iter().map(|(name, _)| &name[..]).collect::<Vec<_>>().join(", ");
        if frames.is_empty() && observations.len() > 1 {
            notes.push(format!("the observation is {names}, in that order"));
        }
        let first = first_names.get_or_insert_with(|| names.clone());
        if *first != names {
            return Err(
                format!("`{}` observes {names}, and the first episode {first}", episode.name()).into()
            );
        }
        frames.push(frame(episode, &observations, &actions)?);
    }
    notes.extend(
        listed(left_out.iter()).map(|names| format!("left out {names}, which hold pictures or text")),
    );
    Ok(frames)
}

/// `demo_2` comes before `demo_10`.
fn in_natural_order(name: &str) -> (String, Option<u64>) {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (stem.into(), name[stem.len()..].parse().ok())
}

/// Adds a dataset, or all those within a group, each with its path.
fn collect(
    parent: &Group,
    name: &str,
    above: &str,
    arrays: &mut Vec<(String, Array)>,
    left_out: &mut BTreeSet<String>,
) -> Foreign<()> {
    let path = format!("{above}{name}");
    if let Ok(dataset) = parent.dataset(name) {
        let is_picture = match dataset.shape() {
            [_, height, width] => *height.min(width) >= SMALLEST_PICTURE,
            shape => shape.len() > 3,
        };
        match reader(dataset.dtype()).is_some() && !is_picture {
            true => arrays.push((format!("`{path}`"), Array::read(&dataset)?)),
            false => drop(left_out.insert(format!("`{path}`"))),
        }
    } else if let Some(group) = parent.group(name).ok().filter(|_| above.matches('/').count() < DEEPEST) {
        let (groups, datasets) = group.member_names()?;
        let mut members = [groups, datasets].concat();
        members.sort_by_cached_key(|member| in_natural_order(member));
        for member in members {
            collect(&group, &member, &format!("{path}/"), arrays, left_out)?;
        }
    }
    Ok(())
}

fn frame(episode: &Group, observations: &[(String, Array)], actions: &[(String, Array)]) -> Foreign<Frame> {
    let title = episode.name().rsplit('/').next().unwrap_or_default();
    let (Some((_, seen)), Some((_, done))) = (observations.first(), actions.first()) else {
        return Err(format!("`{title}` has no observations or no actions that are plain numbers").into());
    };
    // Minari keeps the observation after the last action too.
    let (rows, steps) = (seen.rows(), done.rows());
    let fits = |arrays: &[(String, Array)], rows: usize| arrays.iter().all(|(_, array)| array.rows() == rows);
    if !(steps..=steps + 1).contains(&rows)
        || !fits(observations, rows)
        || !fits(actions, steps)
        || seen.values.len() < rows
    {
        return Err(format!("the observations of `{title}` do not fit its {steps} actions").into());
    }
    let padded = |mut values: Vec<f64>| {
        values.resize(rows, f64::NAN);
        values
    };
    let mut frame =
        Frame::default().texts("episode", vec![title; rows]).wholes("step", (0..rows as i64).map(Some));
    for (index, values) in observations.iter().flat_map(|(_, array)| array.columns()).enumerate() {
        frame = frame.numbers(&format!("obs_{index}"), values);
    }
    let is_discrete = actions.iter().all(|(_, array)| array.is_whole);
    let parts: Vec<Vec<f64>> = actions.iter().flat_map(|(_, array)| array.columns()).collect();
    let name = |index: usize, count: usize| match (is_discrete, count) {
        (true, 1) => "action".into(),
        (true, _) => format!("choice_{index}"),
        (false, _) => format!("action_{index}"),
    };
    let count = parts.len();
    for (index, values) in parts.into_iter().enumerate() {
        frame = frame.numbers(&name(index, count), padded(values));
    }
    for (dataset, column) in
        SINGLES.iter().filter_map(|(own, column)| Some((episode.dataset(own).ok()?, column)))
    {
        frame = frame.numbers(column, padded(Array::read(&dataset)?.values));
    }
    Ok(frame)
}
