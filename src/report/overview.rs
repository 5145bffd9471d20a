//! The top of the page: how far the model can be trusted, and its scores.

use super::html::{escape, table};
use super::study::{MOST_ROLES, Study};
use crate::eval::AgentScore;
use crate::model::RoleInfo;
use crate::text::counted;
use crate::warning::{Warning, WarningKind};

const MOST_ROWS: usize = 60;
/// Accuracy on the file's labels that is this far below the held-out one shows that the file is unlike the training data.
const SURPRISING_LOSS: f64 = 0.15;

pub(super) fn overview(study: &Study<'_>) -> String {
    let verdicts = study.team().roles().iter().filter(|role| study.subtask_names[role.members[0]].len() > 1);
    let mut verdicts: Vec<(&str, String)> = verdicts.map(|role| verdict(study, role)).collect();
    verdicts.sort_by_key(|(class, _)| *class != "warning");
    verdicts.truncate(MOST_ROLES);
    let warnings = study.label_warnings.iter().chain(study.decoding.typed_warnings());
    verdicts.extend(warnings.take(MOST_ROLES).map(|warning| match undermines_accuracy(warning) {
        true => ("warning", format!("Warning: {warning}.")),
        false => ("caution", format!("Note: {warning}.")),
    }));
    let verdicts: String =
        verdicts.iter().map(|(class, text)| format!("<p class=\"{class}\">{}</p>", escape(text))).collect();

    let demos = study.demos();
    let sizes =
        [(demos.episode_count(), "episode"), (demos.step_count(), "step"), (demos.agent_count(), "agent")];
    let cut = if study.team().roles().len() > MOST_ROLES {
        format!(" Sections by role show the {MOST_ROLES} largest.")
    } else {
        String::new()
    };
    format!(
        "{verdicts}<p>{}. Subtasks are decoded without the labels, so that the two can be compared. Scores on this file \
         flatter a model that learned from it.{cut}</p>{}",
        sizes.map(|(count, noun)| counted(count, noun)).join(", "),
        scores(study)
    )
}

fn undermines_accuracy(warning: &Warning) -> bool {
    matches!(
        warning.kind(),
        WarningKind::UnlikeTrainingData | WarningKind::Unfinished | WarningKind::GuessedLabels
    )
}

/// How far a role's decoding can be trusted: a CSS class, and the text.
fn verdict(study: &Study<'_>, role: &RoleInfo) -> (&'static str, String) {
    let title = study.role_title(role);
    let Some(validation) = role.validation else {
        let text = "no held-out labels have checked this decoding, so it is a guess, however high its probabilities are. \
                    Label the stretches that dtil suggest picks, and train again.";
        return ("caution", format!("Unchecked, for {title}: {text}"));
    };
    let here: Vec<f64> =
        role.members.iter().filter_map(|&agent| study.scores[agent].subtask_accuracy).collect();
    let here = here.iter().sum::<f64>() / here.len() as f64;
    // Disagreeing with mere guesses says nothing against the model.
    let guessed = study.label_warnings.iter().filter(|warning| warning.kind() == WarningKind::GuessedLabels);
    let has_only_guesses = guessed.count() >= study.demos().labels_by_file().len().max(1);
    if !validation.beats_guessing() {
        (
            "warning",
            format!(
                "Warning: do not trust the decoding of {title}. It is no better than guessing: {validation}."
            ),
        )
    } else if !has_only_guesses && here < validation.accuracy - SURPRISING_LOSS {
        let text =
            format!("Its accuracy on this file's labels is {here:.2}, although training found {validation}.");
        ("warning", format!("Warning: do not trust the decoding of {title} here. {text}"))
    } else if study
        .decoding
        .typed_warnings()
        .iter()
        .any(|warning| warning.kind() == WarningKind::UnlikeTrainingData)
    {
        (
            "caution",
            format!("For {title}, on data like that of its training: {validation}. It may not hold here."),
        )
    } else if let Some(concern) = validation.concern() {
        ("caution", format!("For {title}: {validation}; {concern}."))
    } else {
        ("checked", format!("For {title}: {validation}."))
    }
}

fn scores(study: &Study<'_>) -> String {
    type Column = (&'static str, fn(&AgentScore) -> Option<f64>);
    let columns: [Column; 6] = [
        ("log-likelihood a step", |score| Some(score.log_likelihood)),
        ("action accuracy", |score| score.action_accuracy),
        ("subtask accuracy", |score| score.subtask_accuracy),
        ("commonest label", |score| score.commonest_label_accuracy),
        ("under the best renaming", |score| score.matched_subtask_accuracy),
        ("macro-F1", |score| score.macro_f1),
    ];
    let shown: Vec<Column> =
        columns.into_iter().filter(|(_, of)| study.scores.iter().any(|score| of(score).is_some())).collect();
    let line = |agent: usize| {
        let figures = shown
            .iter()
            .map(|(_, of)| of(&study.scores[agent]).map_or("–".into(), |value| format!("{value:.3}")));
        [study.agent_names[agent].clone(), study.subtasks(agent).len().to_string()]
            .into_iter()
            .chain(figures)
            .collect()
    };
    let header: Vec<&str> =
        ["agent", "subtasks"].into_iter().chain(shown.iter().map(|(name, _)| *name)).collect();
    let body = table(&header, study.agents().take(MOST_ROWS).map(line));
    match study.agents().len() {
        ..=6 => body,
        count => format!(
            "<details><summary>Scores of {} of the {count} agents</summary>{body}</details>",
            count.min(MOST_ROWS)
        ),
    }
}
