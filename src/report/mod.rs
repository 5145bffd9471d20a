//! One self-contained HTML page that shows a team, and the figures that it is made of.

mod budgets;
mod canvas;
mod charts;
mod checks;
mod coordination;
mod dynamics;
mod figure;
mod html;
mod likeness;
mod maps;
mod marks;
mod overview;
mod places;
mod play;
mod portraits;
mod study;
mod teamwork;
mod timeline;

use std::path::Path;

pub use charts::learning_curves;
pub use figure::Figure;
pub use maps::{Paths, Track};
use study::Study;

use crate::demos::Demonstrations;
use crate::env::{Environment, TeamPolicy};
use crate::error::Result;
use crate::files;
use crate::model::Team;
use crate::train::Progress;

const STYLE: &str = include_str!("style.css");

/// Builds the page. It needs only a team and demonstrations, and its size does not grow with their number.
#[must_use]
pub struct Report<'a> {
    team: &'a Team,
    demos: &'a Demonstrations,
    history: Vec<Progress>,
    environment: Option<Box<dyn Environment + 'a>>,
    expert: Option<Box<dyn TeamPolicy + 'a>>,
}

impl<'a> Report<'a> {
    /// A report on how the team explains the demonstrations.
    pub fn new(team: &'a Team, demos: &'a Demonstrations) -> Self {
        Self { team, demos, history: Vec::new(), environment: None, expert: None }
    }

    /// Adds learning curves, from [`train::history`](crate::train::history) or an observer.
    pub fn history(self, history: Vec<Progress>) -> Self {
        Self { history, ..self }
    }

    /// Compares the team's play with the demonstrations. It also adds the team's paths, beside any expert's, if the
    /// environment gives [`Environment::positions`], and takes its titles for numbered agents and subtasks.
    pub fn environment(
        self,
        environment: impl Environment + 'a,
        expert: Option<Box<dyn TeamPolicy + 'a>>,
    ) -> Self {
        Self { environment: Some(Box::new(environment)), expert, ..self }
    }

    /// The page. It has no scripts, and loads nothing.
    pub fn html(mut self) -> Result<String> {
        let study = Study::new(self.team, self.demos, self.environment.as_deref())?;
        let mut sections = vec![
            ("How far to trust it", overview::overview(&study)),
            ("What each subtask is", portraits::portraits(&study)),
            ("Timelines", timeline::timelines(&study)),
            ("Maps", places::places(&study)),
            ("How time is spent", budgets::budgets(&study)),
            ("How subtasks follow and last", dynamics::dynamics(&study)?),
            ("Teamwork", teamwork::teamwork(&study)?),
            ("Labels against decoding", checks::confusion(&study)?),
            ("Surprises", checks::surprises(&study)),
            ("Learning curves", checks::curves(&self.history)?),
        ];
        if let Some(environment) = &mut self.environment {
            sections.push((
                "Play against the recordings",
                likeness::likeness(self.team, self.demos, &mut **environment)?,
            ));
            let expert = self.expert.as_mut().map(|expert| &mut **expert as &mut dyn TeamPolicy);
            sections.push(("Paths", play::paths(self.team, &study, &mut **environment, expert)?));
        }
        sections.retain(|(_, body)| !body.is_empty());
        let links: String = sections
            .iter()
            .enumerate()
            .map(|(index, (title, _))| format!("<a href=\"#s{index}\">{title}</a>"))
            .collect();
        let body: String = sections
            .iter()
            .enumerate()
            .map(|(index, (title, body))| {
                format!("<section id=\"s{index}\"><h2>{title}</h2>\n{body}</section>\n")
            })
            .collect();
        Ok(format!(
            "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\"><title>Team report</title>\
             <style>{STYLE}</style></head>\n<body><h1>Team report</h1><nav>{links}</nav>\n{body}</body></html>\n"
        ))
    }

    /// Writes the page.
    pub fn save(self, path: impl AsRef<Path>) -> Result<()> {
        files::write(path.as_ref(), self.html()?.as_bytes())
    }
}
