//! Self-contained HTML pages: a [`Report`] on a team, and a [`LabellingPage`] for labelling its recordings. The module
//! also draws some figures on their own, as SVG.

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
use crate::warning::Warning;

const STYLE: &str = include_str!("style.css");

/// An HTML report on a team. It needs only the team and demonstrations, and its size does not grow with their number.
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

    /// Adds a comparison of the team's play in this environment with the demonstrations. If the environment gives
    /// [`Environment::positions`], the report also draws the team's paths, beside the expert's if there is one. Agents
    /// and subtasks that have only numbers take the environment's titles.
    pub fn environment(
        self,
        environment: impl Environment + 'a,
        expert: Option<Box<dyn TeamPolicy + 'a>>,
    ) -> Self {
        Self { environment: Some(Box::new(environment)), expert, ..self }
    }

    /// Sets whether the page plays each subtask's clearest examples, and with an environment, an episode of the team's
    /// play beside a recorded one. This needs JavaScript, so it is off by default.
    pub fn player(self, has_player: bool) -> Self {
        Self { has_player, ..self }
    }

    /// Returns the page. It loads no other files, and has no scripts unless it has a [`player`](Self::player).
    ///
    /// # Errors
    /// If the demonstrations or the environment do not fit the team, if the environment or the expert fails during
    /// play, or if a figure cannot be drawn.
    pub fn html(self) -> Result<String> {
        self.html_and_warn(|_| ())
    }

    /// The page. `warn` is given the warnings of [`Team::warnings_about`], which the page has to find anyway.
    pub(crate) fn html_and_warn(mut self, warn: impl Fn(&[Warning])) -> Result<String> {
        let mut players = self.has_player.then(Players::default);
        let study = Study::new(self.team, self.demos, self.environment.as_deref())?;
        warn(study.decoding.typed_warnings());
        warn(&study.label_warnings);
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
        let mut links = String::new();
        let mut body = String::new();
        for (index, (title, content)) in sections.iter().enumerate() {
            links += &format!("<a href=\"#s{index}\">{title}</a>");
            body += &format!("<section id=\"s{index}\"><h2>{title}</h2>\n{content}</section>\n");
        }
        let head = if self.has_player {
            format!("{}<style>{STYLE}{}{}</style>", player::CONTENT_POLICY, player::STYLE, watching::STYLE)
        } else {
            format!("<style>{STYLE}</style>")
        };
        let scripts =
            players.map(|players| players.scripts(&study, self.environment.as_deref())).unwrap_or_default();
        Ok(html::page(
            "Team report",
            &head,
            &format!("<h1>Team report</h1><nav>{links}</nav>\n{body}{scripts}"),
        ))
    }

    /// Writes the page to a file.
    ///
    /// # Errors
    /// As [`html`](Self::html), or if the file cannot be written.
    pub fn save(self, path: impl AsRef<Path>) -> Result<()> {
        files::write(path.as_ref(), self.html()?.as_bytes())
    }
}
