//! Telling labels that are a model's own guesses, sent back to it, from those that a person made.

use std::collections::BTreeSet;

use super::{Decoding, Segment};
use crate::demos::{Demonstrations, FiledLabel, LabelFile};
use crate::error::Result;
use crate::model::{Cast, Team};
use crate::text::listed;
use crate::warning::{Warning, WarningKind};

/// A warning for each file that has some of the team's numbered subtasks, where the labels have real names too.
pub(crate) fn mixed_name_warnings(cast: &Cast) -> Vec<Warning> {
    let (known, files) = (cast.team.subtask_names(), cast.demos.labels_by_file());
    let is_number = |name: &str| name.parse::<usize>().is_ok();
    let all_names = files.iter().flat_map(|(_, labels)| labels).map(|(_, label)| &label.subtask);
    let new_names: BTreeSet<&String> = all_names.filter(|name| !known.contains(name)).collect();
    let of_file = |(file, labels): &(&LabelFile, Vec<(usize, &FiledLabel)>)| {
        let own: BTreeSet<&String> = labels.iter().map(|(_, label)| &label.subtask).collect();
        let quoted = |name: &&String| format!("`{name}`");
        let numbers = listed(own.iter().filter(|name| is_number(name) && known.contains(name)).map(quoted))?;
        let names = listed(own.union(&new_names).filter(|name| !is_number(name)).map(quoted))?;
        Some(format!(
            "{}: the labels mix the earlier model's numbered subtasks ({numbers}) with real names ({names}). The \
             numbers are likely guesses that were not corrected, and each is learned as a subtask of its own; name \
             them, or delete their rows",
            file.name
        ))
    };
    WarningKind::GuessedLabels.each(files.iter().filter_map(of_file))
}

/// The files in which every label that nobody checked is what the team itself would guess. Those that the team learned
/// from are not among them, since it should agree with those.
pub(crate) fn files_of_guesses<'a>(team: &Team, demos: &'a Demonstrations) -> Result<Vec<&'a LabelFile>> {
    let mut found = Vec::new();
    for (file, labels) in demos.labels_by_file().into_iter().filter(|(file, _)| !team.learned_from(file)) {
        let unchecked = labels.iter().map(|(_, label)| label).filter(|label| !label.is_checked);
        let episodes: BTreeSet<usize> = unchecked.clone().map(|label| label.episode).collect();
        let lengths: BTreeSet<usize> = unchecked.map(|label| label.steps.len()).collect();
        let stretch_length =
            lengths.last().copied().filter(|_| file.is_written_by_dtil || lengths.len() == 1);
        let mut is_guessed = !episodes.is_empty();
        // One episode at a time, since real labels soon differ from the guesses.
        for episode in episodes {
            is_guessed =
                is_guessed && guesses_all(team, demos.take_episodes(&[episode]), file, stretch_length)?;
        }
        found.extend(is_guessed.then_some(file));
    }
    Ok(found)
}

/// What to tell the user of one of the [`files_of_guesses`].
pub(crate) fn repetition_warning(file: &LabelFile) -> Warning {
    let message = format!(
        "{}: its unchecked labels only repeat the earlier model's own guesses, so the held-out accuracy means nothing. Correct \
         them, or if a person has found them right, add a column `checked` with `true` in each row",
        file.name
    );
    Warning::new(WarningKind::GuessedLabels, message)
}

/// Whether the team guesses each of a file's unchecked labels. `stretch_length` is that of the suggested stretches, if
/// the file may have come from those.
fn guesses_all(
    team: &Team,
    demos: Demonstrations,
    file: &LabelFile,
    stretch_length: Option<usize>,
) -> Result<bool> {
    let demos = demos.without_labels_of(file);
    // The guesses may have been made with the labels of other files, or without them.
    for keeps_labels in [true, false] {
        let decoding = Decoding::new(team, &demos, keeps_labels)?;
        let files = decoding.demonstrations().labels_by_file().into_iter();
        let labels: Vec<_> =
            files.filter(|(other, _)| other.digest == file.digest).flat_map(|(_, own)| own).collect();
        let is_guessed = |&(agent, label): &(usize, &FiledLabel)| {
            let layout = decoding.team().agent(agent).layout();
            let subtask = layout.subtask_named(&label.subtask).or(layout.names().find(&label.subtask));
            let steps = decoding.steps_within(label.episode, agent, label.steps.clone());
            let touches = |&(other_agent, other): &(usize, &FiledLabel)| {
                other_agent == agent
                    && (other.steps.end == label.steps.start || other.steps.start == label.steps.end)
            };
            // A whole stretch was suggested with its commonest guess. A part that a person split off was not.
            let is_whole = |length: usize| label.steps.len() == length || !labels.iter().any(touches);
            let is_commonest = || Some(Segment::commonest(steps, label.episode, agent).subtask) == subtask;
            steps.iter().all(|step| Some(step.subtask) == subtask)
                || stretch_length.is_some_and(is_whole) && is_commonest()
        };
        if labels.iter().filter(|(_, label)| !label.is_checked).all(is_guessed) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A warning if the team learned from files of labels that these demonstrations seem to lack.
pub(super) fn missing_files_warning(team: &Team, demos: &Demonstrations) -> Option<Warning> {
    let (learned, given) = (team.label_file_count(), demos.labels_by_file().len());
    // Several files may have been joined into one.
    let checked_steps: usize =
        team.roles().iter().filter_map(|role| role.validation).map(|own| own.steps).sum();
    let labelled_steps = demos.labelled_steps();
    (given < learned && (labelled_steps == 0 || labelled_steps < checked_steps)).then(|| {
        let message = "the model learned from files of labels that are not all given here. Give them again, or their stretches may \
         be suggested once more, and the next training will lack them";
        Warning::new(WarningKind::MissingLabels, message)
    })
}
