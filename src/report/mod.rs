//! One self-contained HTML page that shows a team, and the figures that it is made of.

mod charts;
mod figure;
mod maps;
mod sections;
mod structure;
mod timeline;

use std::path::Path;

pub use charts::learning_curves;
pub use figure::Figure;
pub use maps::{Paths, Track};

use crate::demos::Demonstrations;
use crate::env::{Environment, TeamPolicy};
use crate::error::Result;
use crate::eval::{self, Decoding};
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

    /// Adds the team's paths, beside any expert's, if the environment gives [`Environment::positions`].
    pub fn environment(
        self,
        environment: impl Environment + 'a,
        expert: Option<Box<dyn TeamPolicy + 'a>>,
    ) -> Self {
        Self { environment: Some(Box::new(environment)), expert, ..self }
    }

    /// The page. It has no scripts, and loads nothing.
    pub fn html(mut self) -> Result<String> {
        let cast = crate::model::Cast::new(self.team, self.demos.clone())?;
        let demos = &cast.demos;
        // Labels are hidden from the decoder, so that the page shows where the model disagrees with them.
        let study =
            Study { team: &cast.team, demos, decoding: Decoding::new(&cast.team, demos, false)? };
        let scores = eval::score(&cast.team, demos)?;
        let mut sections = vec![
            ("Overview", sections::overview(&study, &scores)),
            ("Timelines", sections::timelines(&study)?),
            ("How subtasks follow and last", sections::dynamics(&study)?),
            ("What teammates hold together", sections::together(&study)?),
            ("Labels against decoding", sections::confusion(&study, &scores)?),
            ("Worth labelling or reviewing", sections::surprises(&study)),
            ("Learning curves", sections::curves(&self.history)?),
        ];
        if let Some(environment) = &mut self.environment {
            let expert = self.expert.as_mut().map(|expert| &mut **expert as &mut dyn TeamPolicy);
            sections.push(("Paths", sections::paths(self.team, &mut **environment, expert)?));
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

/// What the sections draw from.
struct Study<'a> {
    team: &'a Team,
    demos: &'a Demonstrations,
    decoding: Decoding<'a>,
}

impl Study<'_> {
    fn agents(&self) -> std::ops::Range<usize> {
        0..self.demos.agent_count()
    }

    fn subtask_names(&self, agent: usize) -> Vec<String> {
        let layout = self.team.agent(agent).layout();
        (0..layout.subtasks()).map(|subtask| layout.subtask_name(subtask)).collect()
    }
}

/// Text as it must stand in HTML to stay text.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
