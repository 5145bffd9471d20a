//! What training chose for a team, and how far the result can be trusted, in words.

use super::{RoleInfo, Team};
use crate::text::listed;
use crate::warning::{Warning, WarningKind};

enum Finding {
    Note(String),
    Warning(Warning),
}

impl Team {
    /// What training chose and measured, in a line for each finding. It leaves out those that are
    /// [`warnings`](Self::warnings).
    pub fn notes(&self) -> Vec<String> {
        let note = |finding| if let Finding::Note(note) = finding { Some(note) } else { None };
        self.all_findings().filter_map(note).collect()
    }

    /// The findings that call for action: a run that did not finish, or held-out labels that were decoded badly or
    /// came from one recording. A team that learned without labels gets no warning about its accuracy, which is
    /// simply unchecked: its roles have no [`validation`](RoleInfo::validation).
    pub fn warnings(&self) -> Vec<Warning> {
        let warning = |finding| if let Finding::Warning(warning) = finding { Some(warning) } else { None };
        self.all_findings().filter_map(warning).collect()
    }

    /// The [`notes`](Self::notes) and the [`warnings`](Self::warnings) together, role by role, ready to print. Each
    /// warning starts with `warning:`.
    pub fn findings(&self) -> Vec<String> {
        let line = |finding| match finding {
            Finding::Note(note) => note,
            Finding::Warning(warning) => format!("warning: {warning}"),
        };
        self.all_findings().map(line).collect()
    }

    fn all_findings(&self) -> impl Iterator<Item = Finding> {
        let of_roles = self.roles.iter().flat_map(|role| self.findings_of(role));
        self.unfinished_warning().map(Finding::Warning).into_iter().chain(of_roles)
    }

    fn findings_of(&self, role: &RoleInfo) -> Vec<Finding> {
        let (title, model) = (self.role_title(role), self.agent(role.members[0]));
        let layout = model.layout();
        let note = |text: String| Finding::Note(format!("{title}: {text}"));
        let mut findings = Vec::new();
        if role.members.len() > 1 {
            findings.push(note("one shared model".into()));
        }
        if let Some(columns) =
            listed(layout.muted().iter().map(|&column| layout.space().observation_name(column)))
        {
            findings
                .push(note(format!("{columns} are left out, since held-out steps are predicted better so")));
        }
        let player = model.player();
        let chunks = player.as_ref().and_then(|player| player.chunks.as_ref());
        if let Some(design) = chunks.map(|chunks| &chunks.design).filter(|design| design.run > 1) {
            findings.push(note(format!(
                "plans {} actions at a time, and takes {}",
                design.length(),
                design.run
            )));
        }
        let Some(validation) = role.validation else {
            if layout.subtasks() > 1 {
                findings
                    .push(note("no held-out labels were decoded, so the probabilities are unchecked".into()));
            }
            return findings;
        };
        findings.push(match validation.concern() {
            Some(concern) => Finding::Warning(Warning::new(
                WarningKind::Untrustworthy,
                format!("{title}: {validation}; {concern}"),
            )),
            None => note(validation.to_string()),
        });
        let decoder = model.decoder();
        let has_labels = decoder.iter().flat_map(|decoder| decoder.known.iter().enumerate());
        let unlabelled =
            has_labels.filter(|&(subtask, has_labels)| !has_labels && layout.merged_into(subtask) == subtask);
        if let Some(names) = listed(unlabelled.map(|(subtask, _)| layout.subtask_name(subtask))) {
            findings.push(note(format!("no label shows {names}, so that accuracy leaves it out")));
        }
        findings
    }
}
