//! The page on which a person watches suggested stretches and labels them.

use std::path::Path;

use serde_json::{Value, json};

use super::figure::hex;
use super::player::{self, ClipCutter};
use super::world::World;
use crate::demos::{MISSING_CELLS, NO_LABEL};
use crate::env::Environment;
use crate::error::{Error, Result, ensure};
use crate::eval::{Decoding, Segment, Suggestions};
use crate::files;
use crate::model::distinct_names;

const MARKUP: &str = include_str!("web/labelling.html");
const STYLE: &str = include_str!("web/labelling.css");
const SCRIPTS: [&str; 2] = [include_str!("web/work.js"), include_str!("web/labelling.js")];
/// How many colours are kept for names that the user adds. Further names reuse colours.
const SPARE_COLOURS: usize = 64;
const NEXT_IN_RUST: &str = "let demos = demos.with_labels([\"labels.csv\"])?;\n\
    let learner = Dtil::builder().starting_from(team).build(&demos, &device)?;\n\
    let team = Trainer::new(learner).run()?;";

/// One HTML page that plays each suggested stretch, and lets a person label it with one key. It needs no server, and
/// fetches nothing. What it saves is a file for [`with_labels`](crate::Demonstrations::with_labels).
///
/// ```no_run
/// use dtil::eval::{Request, suggest};
/// use dtil::report::LabellingPage;
/// use dtil::{Demonstrations, Device, Team};
///
/// let team = Team::load("model", &Device::flex())?;
/// let demos = Demonstrations::load_with("tracks.csv", &team.columns())?;
/// let suggestions = suggest(&team, &demos, Request::new(24, 40))?;
/// LabellingPage::new(&suggestions).save("label.html")?;
/// # Ok::<(), dtil::Error>(())
/// ```
#[must_use]
pub struct LabellingPage<'a> {
    suggestions: &'a Suggestions<'a>,
    environment: Option<&'a dyn Environment>,
    splits_at_guesses: bool,
    file_name: String,
    next_command: String,
}

impl<'a> LabellingPage<'a> {
    /// A page for these stretches, which saves its labels as `labels.csv`.
    pub fn new(suggestions: &'a Suggestions<'a>) -> Self {
        Self {
            suggestions,
            environment: None,
            splits_at_guesses: false,
            file_name: "labels.csv".into(),
            next_command: NEXT_IN_RUST.into(),
        }
    }

    /// Draws the agents on the map of the world that they were recorded in, if it gives [`Environment::position_in`].
    pub fn environment(self, environment: &'a dyn Environment) -> Self {
        Self { environment: Some(environment), ..self }
    }

    /// Sets whether each stretch starts out split wherever the model's guess changes.
    pub fn split_at_guesses(self, splits_at_guesses: bool) -> Self {
        Self { splits_at_guesses, ..self }
    }

    /// Sets the name of the file that the page saves, and the command or code that it then tells the user to run.
    pub fn next_step(self, file_name: impl Into<String>, command: impl Into<String>) -> Self {
        Self { file_name: file_name.into(), next_command: command.into(), ..self }
    }

    /// Returns the page.
    ///
    /// # Errors
    /// If there are no stretches, or the environment's agents are not those of the recordings.
    pub fn html(&self) -> Result<String> {
        let (decoding, stretches) = (self.suggestions.decoding(), self.suggestions.stretches());
        ensure!(
            !stretches.is_empty(),
            Error::Settings,
            "every step has a label, so there is no page to write"
        );
        let demos = decoding.demonstrations();
        let world = self.environment.map(|environment| World::new(environment, demos)).transpose()?;
        let agent_names: Vec<String> =
            (0..demos.agent_count()).map(|agent| decoding.agent_name(agent)).collect();
        let cutter = ClipCutter::new(decoding, &agent_names, world.as_ref());
        let menus = menus(decoding);
        let colours = menus.iter().map(Vec::len).sum::<usize>() + SPARE_COLOURS;
        let data = json!({
            "id": self.id(&menus),
            "scene": cutter.scene(),
            "stretches": stretches.iter().map(|stretch| self.stretch(stretch, &cutter)).collect::<Value>(),
            "menus": menus,
            "colours": (0..colours).map(hex).collect::<Value>(),
            "unusableNames": MISSING_CELLS.into_iter().chain([NO_LABEL]).collect::<Value>(),
            "fileName": self.file_name,
            "nextCommand": self.next_command,
        });
        let head = format!("{}<style>{}{STYLE}</style>", player::CONTENT_POLICY, player::STYLE);
        Ok(super::html::page(
            "Label subtasks",
            &head,
            &(MARKUP.to_owned() + &player::scripts(&data, &SCRIPTS)),
        ))
    }

    /// Writes the page to a file.
    ///
    /// # Errors
    /// As [`html`](Self::html), or if the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::write(path.as_ref(), self.html()?.as_bytes())
    }

    /// The key under which the browser stores the user's labels. It hashes everything that they refer to, so that no
    /// label can end up on another page's stretch.
    fn id(&self, menus: &[Vec<String>]) -> String {
        let decoding = self.suggestions.decoding();
        let place = |segment: &Segment| [segment.episode, segment.agent, segment.start, segment.end];
        let places: Vec<_> = self.suggestions.stretches().iter().map(place).collect();
        let inputs = json!([decoding.demonstrations().digest(), places, menus, self.splits_at_guesses]);
        files::digest([inputs.to_string().as_bytes()])
    }

    fn stretch(
        &self,
        &Segment { episode, agent, start, end, .. }: &Segment,
        cutter: &ClipCutter<'_>,
    ) -> Value {
        let decoding = self.suggestions.decoding();
        let clip = cutter.clip(episode, agent, start..=end, self.suggestions.stretches().len());
        let span = |start: usize, end: usize| [start - clip.steps.start, end - clip.steps.start];
        let guesses = decoding.segments_within(episode, agent, start..end + 1);
        let guess = |segment: &Segment| {
            let [start, end] = span(segment.start, segment.end);
            let name = decoding.team().agent(agent).layout().subtask_name(segment.subtask);
            json!({ "start": start, "end": end, "name": name, "probability": segment.probability })
        };
        let spans = if self.splits_at_guesses {
            guesses.iter().map(|segment| span(segment.start, segment.end)).collect()
        } else {
            vec![span(start, end)]
        };
        json!({
            "clip": clip,
            "agent": decoding.agent_name(agent),
            "menu": decoding.team().role_of(agent),
            "guesses": guesses.iter().map(guess).collect::<Value>(),
            "spans": spans,
        })
    }
}

/// For each role, the names of its model's subtasks, and then any others that its labels have.
fn menus(decoding: &Decoding<'_>) -> Vec<Vec<String>> {
    let (team, demos) = (decoding.team(), decoding.demonstrations());
    let menu = |members: &[usize]| {
        let labelled = members.iter().flat_map(|&agent| demos.subtask_names(agent)).cloned();
        distinct_names(team.agent(members[0]).layout().subtask_names().chain(labelled))
    };
    team.roles().iter().map(|role| menu(&role.members)).collect()
}
