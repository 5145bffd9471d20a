//! Finding labels that cannot test a model: its own guesses, sent back to it, and those that it learned from.

use std::collections::BTreeSet;

use super::{Decoding, Segment};
use crate::demos::{Demonstrations, FiledLabel, LabelFile};
use crate::error::Result;
use crate::model::{Cast, RoleInfo, Team};
use crate::text::listed;
use crate::warning::{Warning, WarningKind};

/// A warning for each file that has some of the team's numbered subtasks, where the labels have real names too.
pub(crate) fn mixed_name_warnings(cast: &Cast) -> Vec<Warning> {
    let (known, files) = (cast.team.subtask_names(), cast.demos.labels_by_file());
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

/// The files that only repeat the team's own guesses. Those that the team learned from are not among them, since it
/// should agree with those.
pub(crate) fn files_of_guesses<'a>(team: &Team, demos: &'a Demonstrations) -> Result<Vec<&'a LabelFile>> {
    let mut found = Vec::new();
    for (file, labels) in demos.labels_by_file() {
        if !team.learned_from(file) && repeats_guesses(team, demos, file, &labels)? {
            found.push(file);
        }
    }
    Ok(found)
}

/// A warning for each file of labels on which the team's scores would mislead.
pub(crate) fn misleading_label_warnings(cast: &Cast) -> Result<Vec<Warning>> {
    let Cast { team, demos, .. } = cast;
    let mut warnings = Vec::new();
    for (file, labels) in demos.labels_by_file() {
        if team.learned_from(file) {
            // One file may label both the training and the test recordings.
            let is_labelled = |role: &&RoleInfo| labels.iter().any(|(agent, _)| role.members.contains(agent));
            if team.roles().iter().filter(is_labelled).any(|role| cast.has_training_data(role)) {
                let message = format!(
                    "{}: the model learned from these labels, so its scores on them flatter it. Go by its held-out \
                     accuracy, or score other recordings",
                    file.name
                );
                warnings.push(Warning::new(WarningKind::Untrustworthy, message));
            }
        } else if file.is_written_by_dtil && repeats_guesses(team, demos, file, &labels)? {
            // Only files that dtil wrote are suspected, since a good model may get all of a person's labels right.
            warnings.push(guess_warning(file, "the model's own guesses, so its scores on them mean nothing"));
        } else if file.is_written_by_dtil && numbers_named_subtasks(team, &labels) {
            let message = format!(
                "{}: its labels are numbers, and the model's subtasks have names. If an earlier model wrote the \
                 numbers, they may stand for other subtasks; write the names in their place",
                file.name
            );
            warnings.push(Warning::new(WarningKind::GuessedLabels, message));
        }
    }
    Ok(warnings)
}

/// Whether all labels are numbers that the model never had as names, so that they are matched to subtasks by position.
fn numbers_named_subtasks(team: &Team, labels: &[(usize, &FiledLabel)]) -> bool {
    labels.iter().all(|(agent, label)| {
        let names = team.agent(*agent).layout().names();
        is_number(&label.subtask) && !names.current().is_empty() && names.find(&label.subtask).is_none()
    })
}

fn is_number(name: &str) -> bool {
    name.parse::<usize>().is_ok()
}

/// Whether some of a file's labels are unchecked, and each of those is what the team itself would guess.
fn repeats_guesses(
    team: &Team,
    demos: &Demonstrations,
    file: &LabelFile,
    labels: &[(usize, &FiledLabel)],
) -> Result<bool> {
    let unchecked = labels.iter().map(|(_, label)| label).filter(|label| !label.is_checked);
    let episodes: BTreeSet<usize> = unchecked.clone().map(|label| label.episode).collect();
    let lengths: BTreeSet<usize> = unchecked.map(|label| label.steps.len()).collect();
    let stretch_length = lengths.last().copied().filter(|_| file.is_written_by_dtil || lengths.len() == 1);
    // One episode at a time, since real labels soon differ from the guesses.
    for &episode in &episodes {
        if !guesses_all(team, demos.take_episodes(&[episode]), file, stretch_length)? {
            return Ok(false);
        }
    }
    Ok(!episodes.is_empty())
}

/// What to tell the user of one of the [`files_of_guesses`].
pub(crate) fn repetition_warning(file: &LabelFile) -> Warning {
    guess_warning(file, "the earlier model's own guesses, so the held-out accuracy means nothing")
}

fn guess_warning(file: &LabelFile, finding: &str) -> Warning {
    let message = format!(
        "{}: its unchecked labels only repeat {finding}. Correct them, or if a person has found them right, add a \
         column `checked` with `true` in each row",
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
    let choices: &[bool] = if demos.labelled_steps() > 0 { &[true, false] } else { &[false] };
    for &keeps_labels in choices {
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
