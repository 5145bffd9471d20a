//! Self-contained HTML pages: a [`Report`] on a team, and a [`LabellingPage`] for labelling its recordings. Also the
//! figures that a report is made of.

mod budgets;
mod canvas;
mod charts;
mod checks;
mod coordination;
mod dynamics;
mod figure;
mod html;
mod labelling;
mod likeness;
mod maps;
mod marks;
mod measures;
mod overview;
mod places;
mod play;
mod player;
mod portraits;
mod study;
mod teamwork;
mod timeline;
mod watching;
mod world;

use std::path::Path;

pub use charts::learning_curves;
pub use figure::Figure;
pub use labelling::LabellingPage;
pub use maps::{Paths, Track};
use study::Study;
use watching::Players;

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
    has_player: bool,
}

impl<'a> Report<'a> {
    /// A report on how the team explains the demonstrations.
    pub fn new(team: &'a Team, demos: &'a Demonstrations) -> Self {
        Self { team, demos, history: Vec::new(), environment: None, expert: None, has_player: false }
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

    /// Sets whether the page plays each subtask's clearest examples, and with an environment, an episode of the team's
    /// play beside a recorded one. That takes a script, so by default it does not.
    pub fn player(self, has_player: bool) -> Self {
        Self { has_player, ..self }
    }

    /// The page. It loads nothing, and has no scripts unless it has a [`player`](Self::player).
    pub fn html(mut self) -> Result<String> {
        let mut players = self.has_player.then(Players::default);
        let study = Study::new(self.team, self.demos, self.environment.as_deref())?;
        let mut sections = vec![
            ("How far to trust it", overview::overview(&study)),
            ("What each subtask is", portraits::portraits(&study, players.as_mut())),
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
            if let Some(players) = &mut players {
                sections.push(("Watch the play", players.add_play(&study, &mut **environment)?));
            }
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
        let (head, scripts) = match players {
            Some(players) => (
                format!(
                    "{}<style>{STYLE}{}{}</style>",
                    player::CONTENT_POLICY,
                    player::STYLE,
                    watching::STYLE
                ),
                players.scripts(&study, self.environment.as_deref()),
            ),
            None => (format!("<style>{STYLE}</style>"), String::new()),
        };
        Ok(html::page(
            "Team report",
            &head,
            &format!("<h1>Team report</h1><nav>{links}</nav>\n{body}{scripts}"),
        ))
    }

    /// Writes the page.
    pub fn save(self, path: impl AsRef<Path>) -> Result<()> {
        files::write(path.as_ref(), self.html()?.as_bytes())
    }
}
