//! Minari's and robomimic's files, which have a group for each episode, as tables in our own layout.

use std::collections::BTreeSet;

use hdf5_reader::group::Group;

use super::array::{Array, reader};
use crate::demos::source::{Foreign, Frame};
use crate::text::{counted, listed};

/// The names under which an episode may keep its observations. The first that holds numbers is used.
const OBSERVATIONS: [&str; 3] = ["observations", "obs", "states"];
/// Our columns with one value for each step, and the names under which an episode may keep each. The first is used.
const SCALARS: [(&str, &[&str]); 3] =
    [("reward", &["rewards"]), ("terminated", &["terminations", "dones"]), ("truncated", &["truncations"])];
/// An array is taken for images if each row has three or more dimensions, or two that are both at least this long.
const SMALLEST_PICTURE: u64 = 32;
/// How deep groups are searched. The limit stops a loop in a damaged file.
const MAX_DEPTH: usize = 8;

/// A frame for each episode. There are none if the file is of another kind.
pub(super) fn frames(root: &Group, notes: &mut Vec<String>) -> Foreign<Vec<Frame>> {
    let mut episodes = root.group("data").map_or_else(|_| root.groups(), |data| data.groups())?;
    episodes.retain(|episode| episode.dataset("actions").is_ok() || episode.group("actions").is_ok());
    episodes.sort_by_cached_key(|episode| in_natural_order(episode.name()));
    let mut frames = Vec::new();
    let mut left_out = BTreeSet::new();
    let mut first_names = None;
    for episode in &episodes {
        let mut read = |name: &str| {
            let mut arrays = Vec::new();
            collect(episode, name, "", &mut arrays, &mut left_out).map(|()| arrays)
        };
        let actions = read("actions")?;
        let mut observations = Vec::new();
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
    if let Some(names) = listed(left_out.iter()) {
        notes.push(format!("left out {names}, which hold pictures or text"));
    }
    Ok(frames)
}

/// A sort key by which `demo_2` comes before `demo_10`.
fn in_natural_order(name: &str) -> (String, Option<u64>) {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (stem.into(), name[stem.len()..].parse().ok())
}

/// Adds the dataset `name` to `arrays` with its path, or every dataset within it if it is a group. The paths of images
/// and of datasets without numbers go to `left_out`. `above` is the path of `parent` within the episode.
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
        if reader(dataset.dtype()).is_some() && !is_picture {
            arrays.push((format!("`{path}`"), Array::read(&dataset)?));
        } else {
            left_out.insert(format!("`{path}`"));
        }
    } else if let Some(group) = parent.group(name).ok().filter(|_| above.matches('/').count() < MAX_DEPTH) {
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
    let (Some((_, first_observation)), Some((_, first_action))) = (observations.first(), actions.first())
    else {
        return Err(format!("`{title}` has no observations or no actions that are plain numbers").into());
    };
    // Minari keeps the observation after the last action too.
    let (rows, steps) = (first_observation.rows(), first_action.rows());
    let fits = |arrays: &[(String, Array)], rows: usize| arrays.iter().all(|(_, array)| array.rows() == rows);
    if !(steps..=steps + 1).contains(&rows)
        || !fits(observations, rows)
        || !fits(actions, steps)
        || first_observation.values.len() < rows
    {
        return Err(
            format!("the observations of `{title}` do not fit its {}", counted(steps, "action")).into()
        );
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
    let count = parts.len();
    for (index, values) in parts.into_iter().enumerate() {
        let name = match (is_discrete, count) {
            (true, 1) => "action".into(),
            (true, _) => format!("choice_{index}"),
            (false, _) => format!("action_{index}"),
        };
        frame = frame.numbers(&name, padded(values));
    }
    for (column, names) in SCALARS {
        if let Some(dataset) = names.iter().find_map(|name| episode.dataset(name).ok()) {
            frame = frame.numbers(column, padded(Array::read(&dataset)?.values));
        }
    }
    Ok(frame)
}
