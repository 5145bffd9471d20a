//! Giving each column its meaning: by what the owner said, or else by its name.

use super::columns::{Columns, Files, fits};
use super::points;
use super::survey::{Contents, Survey};
use super::wide::agents_columns;
use crate::demos::source::{Table, plain};
use crate::demos::time::is_named_as_time;
use crate::error::{DataErrorKind, Error, Result, ensure};
use crate::limits;
use crate::text::{self, listed};

/// A column of text that nobody asked for is left out if it has more categories than this.
const MOST_UNASKED_CATEGORIES: usize = 32;

/// What a column may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Episode,
    Step,
    Agent,
    Role,
    Subtask,
    Observation,
    Continuous,
    Discrete,
    Movement,
    Position,
    /// How sure a tracker was of a point.
    Likelihood,
    Mask,
    Reward,
    Terminated,
    Truncated,
    Won,
    Waiting,
}

/// The names by which a column is known without being told. The first is our own, and the others are guesses.
const KNOWN: [(Part, &[&str]); 10] = [
    (
        Part::Episode,
        &[
            "episode",
            "episodeid",
            "ep",
            "trial",
            "trialid",
            "session",
            "sessionid",
            "recording",
            "video",
            "sequence",
        ],
    ),
    (
        Part::Step,
        &[
            "step",
            "frame",
            "frameid",
            "frameidx",
            "timestep",
            "tick",
            "time",
            "times",
            "timestamp",
            "datetime",
            "t",
        ],
    ),
    (Part::Agent, &["agent", "agentid", "player", "playerid", "individual", "animal", "track", "trackid"]),
    (Part::Role, &["role"]),
    (Part::Subtask, &["subtask", "label", "labels", "behaviour", "behavior", "activity"]),
    (Part::Reward, &["reward"]),
    (Part::Terminated, &["terminated", "done", "terminal"]),
    (Part::Truncated, &["truncated"]),
    (Part::Won, &["won"]),
    (Part::Waiting, &["waiting"]),
];

/// The columns that make up one agent's rows, or in a table with a row for each agent, every agent's.
#[derive(Default)]
pub(super) struct View {
    /// The agent, where a row holds them all.
    pub agent: Option<String>,
    /// Each column that is used: as what, under which name, and where it stands.
    pub used: Vec<(Part, String, usize)>,
    /// Whether the observations are `obs_0`…, as in the files that we write.
    pub is_native: bool,
}

impl View {
    pub fn position(&self, part: Part) -> Option<usize> {
        self.all(part).next().map(|(_, position)| position)
    }

    pub fn all(&self, part: Part) -> impl Iterator<Item = (&String, usize)> {
        self.used.iter().filter(move |(own, ..)| *own == part).map(|(_, name, position)| (name, *position))
    }
}

/// The columns that one view can see, with the names that it sees them by.
pub(super) type Visible = Vec<(String, usize)>;

struct Placer<'a> {
    table: &'a Table,
    survey: &'a Survey<'a>,
    columns: &'a Columns,
    visible: Visible,
    view: View,
    missing: Vec<String>,
    guesses: Vec<String>,
}

/// Each table's views. It adds notes on what was guessed or ignored.
pub(super) fn place_all<'a>(
    tables: &'a [Table],
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<Vec<(Vec<View>, Survey<'a>)>> {
    let (mut placed, mut lacks) = (Vec::new(), Vec::new());
    for table in tables {
        let survey = Survey::new(table)?;
        let (views, missing) =
            place(&survey, columns, notes).map_err(|error| error.within(table.place(table.line)))?;
        lacks.push(missing);
        placed.push((views, survey));
    }
    // Where the files share out the columns, any one of them may have a value, but each needs the keys.
    let cause = |line: &str| line.split("; ").next().unwrap_or_default().to_owned();
    let counts = |line: &&String| {
        columns.files != Files::Columns
            || ["`episode`", "`step`", "`agent`"].iter().any(|key| line.contains(key))
            || lacks.iter().all(|missing| missing.iter().any(|other| cause(other) == cause(line)))
    };
    for (table, missing) in tables.iter().zip(&lacks) {
        let missing: Vec<&str> = missing.iter().filter(counts).map(String::as_str).collect();
        let seen = || {
            text::listed_up_to(40, (0..table.names.len()).map(|position| quoted(table, position)))
                .unwrap_or_default()
        };
        ensure!(
            missing.is_empty(),
            |cause| table.place(table.line).fault(cause).of_kind(DataErrorKind::UnclearColumns),
            "{}. The columns are {}",
            missing.join("; "),
            seen()
        );
    }
    Ok(placed)
}

fn quoted(table: &Table, position: usize) -> String {
    match &table.names[position][..] {
        "" => format!("the unnamed column {}", position + 1),
        name => format!("`{name}`"),
    }
}

/// One table's views, and a line for each column that it lacks.
fn place(
    survey: &Survey<'_>,
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<(Vec<View>, Vec<String>)> {
    let (table, mut views, mut missing, mut guesses) = (survey.table, Vec::new(), Vec::new(), Vec::new());
    let (agents, absent) = agents_columns(survey, columns)?;
    missing.extend(absent);
    for (agent, visible) in agents {
        let view = View { agent, ..View::default() };
        let mut placer =
            Placer { table, survey, columns, visible, view, missing: Vec::new(), guesses: Vec::new() };
        placer.place()?;
        for (all, own) in [(&mut missing, placer.missing), (&mut guesses, placer.guesses)] {
            all.extend(own.into_iter().filter(|line| !all.contains(line)).collect::<Vec<_>>());
        }
        views.push(placer.view);
    }
    let mut is_used = vec![false; table.names.len()];
    let used = views
        .iter()
        .flat_map(|view| &view.used)
        .filter(|(part, ..)| *part != Part::Likelihood || columns.min_likelihood.is_some());
    used.map(|(.., position)| position).chain(&survey.copies).for_each(|&position| is_used[position] = true);
    let mut ignored = Vec::new();
    for position in (0..table.names.len()).filter(|&position| !is_used[position]) {
        if !table.names[position].is_empty() || survey.of(position)?.filled > 0 {
            ignored.push(quoted(table, position));
        }
    }
    let guessed = (!guesses.is_empty()).then(|| format!("guessed that {}", guesses.join(", ")));
    let lacks_steps = views.iter().all(|view| view.position(Part::Step).is_none());
    let clock = table.names.iter().find(|name| lacks_steps && is_named_as_time(name));
    let rows_are_steps = clock.map(|name| {
        format!(
            "each row is the next step; if `{name}` has the time, put `step = \"{name}\"` in a columns file"
        )
    });
    for note in guessed
        .into_iter()
        .chain(rows_are_steps)
        .chain(text::listed_up_to(40, ignored.iter()).map(|list| format!("ignored {list}")))
    {
        notes.extend((!notes.contains(&note)).then_some(note));
    }
    Ok((views, missing))
}

/// A series' stem and number, such as those of `obs_3`.
fn numbered(name: &str) -> Option<(String, usize)> {
    let bare = plain(name);
    let stem = bare.trim_end_matches(|letter: char| letter.is_ascii_digit());
    // pandas renames a second `obs_1` to `obs_1.1`, which must not pass for `obs_11`.
    let runs = name.split(|letter: char| !letter.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    (stem != bare && runs == 1).then(|| (stem.to_owned(), bare[stem.len()..].parse().unwrap_or(usize::MAX)))
}

/// The part and the action that a mask over several parts stands for, as in `mask_1_4`.
pub(super) fn masked_choice(name: &str) -> Option<(usize, i64)> {
    let (part, action) = name.strip_prefix("mask_")?.split_once('_')?;
    Some((part.parse().ok()?, action.parse().ok()?))
}

/// The first column that is known by name as a part.
pub(super) fn known_as(part: Part, visible: &Visible) -> Option<&(String, usize)> {
    let names = KNOWN.iter().find(|(own, _)| *own == part).map_or(&[][..], |(_, names)| names);
    names.iter().find_map(|known| visible.iter().find(|(name, _)| plain(name) == *known))
}

/// Whether a column that nobody asked for is worth observing.
pub(super) fn is_observable(name: &str, contents: &Contents) -> bool {
    let bare = plain(name);
    let is_key = KNOWN[..2].iter().any(|(_, names)| names.contains(&&bare[..]));
    let is_index = bare.is_empty()
        || bare == "index"
        || ["unnamed", "indexlevel"].iter().any(|start| bare.starts_with(start));
    let is_readable = match contents.is_text() {
        true => contents.values.len() <= MOST_UNASKED_CATEGORIES,
        false => contents.values.iter().all(|value| {
            !value.contains([':', '/']) && value.matches('-').count() < 2 || value.contains(['e', 'E'])
        }),
    };
    !is_key && !is_index && is_readable && contents.filled > 0
}

impl Placer<'_> {
    fn place(&mut self) -> Result<()> {
        let columns = self.columns;
        let singles = [
            (Part::Episode, "episode", &columns.episode),
            (Part::Step, "step", &columns.step),
            (Part::Agent, "agent", &columns.agent),
            (Part::Role, "role", &columns.role),
            (Part::Subtask, "subtask", &columns.subtask),
        ];
        for (part, key, name) in singles {
            let is_optional =
                columns.is_remembered && matches!(part, Part::Episode | Part::Role | Part::Subtask);
            self.take_named(part, key, name.as_slice(), is_optional)?;
        }
        self.take_named(Part::Discrete, "action", &columns.action, false)?;
        self.take_named(Part::Continuous, "actions", &columns.actions, false)?;
        self.take_named(Part::Movement, "movement", &columns.movement, false)?;
        if !columns.position.is_empty() || self.view.position(Part::Movement).is_some() {
            self.take_named(Part::Position, "position", columns.position_or_movement(), false)?;
        }
        let (patterns, exact): (Vec<&String>, Vec<&String>) =
            columns.observations.iter().partition(|name| name.contains('*'));
        let reserved: Vec<usize> =
            exact.iter().flat_map(|name| self.matches(name)).map(|(_, position)| position).collect();
        self.guess_keys(&reserved)?;
        if columns.action.is_empty() && columns.actions.is_empty() && columns.movement.is_empty() {
            self.guess_actions(&reserved)?;
        }
        self.take_series(Part::Mask, "mask", &reserved)?;
        for (name, position) in
            self.free(&reserved).into_iter().filter(|(name, _)| masked_choice(name).is_some())
        {
            self.view.used.push((Part::Mask, name, position));
        }
        if patterns.is_empty() && exact.is_empty() {
            self.guess_observations()?;
        }
        self.take_named(Part::Observation, "observations", &columns.observations, false)?;
        if self.view.is_native {
            self.refuse_slips();
        }
        self.take_likelihoods()
    }

    /// They are read even without `min_likelihood`, to warn of points that the tracker doubted.
    fn take_likelihoods(&mut self) -> Result<()> {
        let names: Vec<&str> = self.visible.iter().map(|(name, _)| &name[..]).collect();
        let points = points::among(self.view.used.iter().map(|(part, name, _)| (*part, &name[..])));
        let mut found: Vec<usize> = points.iter().filter_map(|point| point.likelihood(&names)).collect();
        found.sort_unstable();
        found.dedup();
        for (name, position) in found.into_iter().map(|index| self.visible[index].clone()) {
            let contents = self.survey.of(position)?;
            if contents.texts == 0 && (contents.has_fractions || self.columns.min_likelihood.is_some()) {
                self.view.used.push((Part::Likelihood, name, position));
            }
        }
        Ok(())
    }

    /// The columns with a name: exactly, or else whatever its case and punctuation, or in one of the header rows.
    fn matches(&self, pattern: &str) -> Visible {
        let by = |test: &dyn Fn(&str, usize) -> bool| -> Visible {
            self.visible.iter().filter(|(name, position)| test(name, *position)).cloned().collect()
        };
        let in_a_row = |position: usize| {
            self.table.header_rows.iter().any(|row| row.get(position).is_some_and(|cell| cell == pattern))
        };
        let mut found = by(&|name, _| fits(pattern, name));
        if found.is_empty() && !pattern.contains('*') {
            found = by(&|name, _| !name.is_empty() && plain(name) == plain(pattern));
        }
        if found.is_empty() {
            found = Some(by(&|_, position| in_a_row(position)))
                .filter(|found| found.len() == 1)
                .unwrap_or_default();
        }
        found
    }

    /// The columns that a list or a struct of this name has become, such as `state_0` or `place_x`.
    fn elements(&self, name: &str) -> Visible {
        let is_element = |own: &str| {
            let rest = own.strip_prefix(name).and_then(|rest| rest.strip_prefix('_'));
            rest.is_some_and(|rest| rest.parse::<usize>().is_ok() || ["x", "y", "z"].contains(&rest))
        };
        self.visible.iter().filter(|(own, _)| is_element(own)).cloned().collect()
    }

    fn take_named(&mut self, part: Part, key: &str, patterns: &[String], is_optional: bool) -> Result<()> {
        for pattern in patterns {
            let mut found = self.matches(pattern);
            let is_list = found.is_empty() && part >= Part::Observation;
            if is_list {
                found = self.elements(pattern);
            }
            if pattern.contains('*') {
                let free = self.free(&[]);
                found.retain(|column| free.contains(column) && !column.0.is_empty());
            }
            let twice = found.iter().enumerate().find(|(index, (name, _))| {
                found[..*index].iter().any(|(other, _)| plain(other) == plain(name))
            });
            if let Some((_, (name, _))) = twice {
                return Err(Error::data(format!("the column `{name}` appears twice")));
            }
            if found.is_empty() && !is_optional {
                let whose = self
                    .view
                    .agent
                    .as_ref()
                    .filter(|_| self.columns.fields.is_empty())
                    .map_or(String::new(), |agent| format!(" for agent {agent}"));
                self.missing.push(format!(
                    "the column `{pattern}`, which `{key}` names, is missing{whose}{}",
                    self.hint(pattern)
                ));
            }
            // A name that was asked for stands as it was asked for, so that every file's is the same.
            let name_of =
                |name: String| if pattern.contains('*') || is_list { name } else { pattern.clone() };
            found.retain(|(_, position)| self.view.all(part).all(|(_, taken)| taken != *position));
            self.view.used.extend(found.into_iter().map(|(name, position)| (part, name_of(name), position)));
        }
        Ok(())
    }

    fn hint(&self, wanted: &str) -> String {
        self.near(wanted).map_or(String::new(), |other| format!("; is `{other}` meant for it?"))
    }

    fn near(&self, wanted: &str) -> Option<String> {
        let free = self.free(&[]);
        let nearest = text::nearest(wanted, free.iter().map(|(name, _)| &name[..]));
        nearest
            .filter(|other| {
                strsim::damerau_levenshtein(&plain(other), &plain(wanted)) <= (wanted.len() / 3).min(2)
            })
            .map(String::from)
    }

    /// The columns that have no meaning yet, but perhaps as a place, which may be observed too.
    fn free(&self, reserved: &[usize]) -> Visible {
        let mut taken = vec![false; self.table.names.len()];
        let meant =
            self.view.used.iter().filter(|(part, ..)| !matches!(part, Part::Movement | Part::Position));
        meant.map(|(.., position)| position).chain(reserved).for_each(|&position| taken[position] = true);
        self.visible.iter().filter(|(_, position)| !taken[*position]).cloned().collect()
    }

    fn guess_keys(&mut self, reserved: &[usize]) -> Result<()> {
        let places = self.view.used.iter().map(|(.., position)| *position);
        let reserved: Vec<usize> = reserved.iter().copied().chain(places).collect();
        let columns = self.columns;
        for (part, names) in KNOWN {
            let is_told = match part {
                Part::Episode => columns.episode.is_some(),
                Part::Step => columns.step.is_some(),
                Part::Agent => columns.agent.is_some() || self.view.agent.is_some(),
                Part::Role => columns.role.is_some(),
                Part::Subtask => columns.subtask.is_some(),
                _ => false,
            };
            let free = self.free(&reserved);
            let Some((name, position)) = known_as(part, &free).filter(|_| !is_told) else { continue };
            let twins = free.iter().filter(|(other, _)| plain(other) == plain(name)).count();
            ensure!(twins == 1, Error::data, "the column `{name}` appears twice");
            // SLEAP leaves `track` empty where nothing was tracked.
            if part == Part::Agent && self.survey.of(*position)?.filled == 0 {
                continue;
            }
            if plain(name) != names[0] {
                self.guesses.push(format!("`{name}` is `{}`", names[0]));
            }
            self.view.used.push((part, name.clone(), *position));
        }
        Ok(())
    }

    /// Takes `STEM_0`, `STEM_1` and so on, and says whether there were any.
    fn take_series(&mut self, part: Part, stem: &str, reserved: &[usize]) -> Result<bool> {
        let number = |(name, position): (String, usize)| {
            numbered(&name).filter(|(own, _)| own == stem).map(|(_, number)| (number, name, position))
        };
        let mut members: Vec<(usize, String, usize)> =
            self.free(reserved).into_iter().filter_map(number).collect();
        members.sort();
        limits::check(&format!("`{stem}` columns"), members.len(), limits::WIDTH)?;
        if let Some([_, (_, name, _)]) = members.array_windows().find(|[first, second]| first.0 == second.0) {
            return Err(Error::data(format!("the column `{name}` appears twice")));
        }
        let highest = members.last().map_or(0, |(number, ..)| (*number).min(members.len() + 8));
        let lacking =
            (0..highest).filter(|number| members.binary_search_by_key(number, |(own, ..)| *own).is_err());
        let lines: Vec<String> = lacking
            .map(|number| format!("{stem}_{number}"))
            .map(|name| format!("the column `{name}` is missing{}", self.hint(&name)))
            .collect();
        self.missing.extend(lines);
        let found = !members.is_empty();
        self.view.used.extend(
            members.into_iter().map(|(number, _, position)| (part, format!("{stem}_{number}"), position)),
        );
        Ok(found)
    }

    fn guess_actions(&mut self, reserved: &[usize]) -> Result<()> {
        let is_native = self.visible.iter().any(|(name, _)| plain(name) == "obs0");
        let single: Visible =
            self.free(reserved).into_iter().filter(|(name, _)| plain(name) == "action").collect();
        ensure!(single.len() <= 1, Error::data, "the column `action` appears twice");
        for (_, position) in &single {
            let is_continuous = !is_native && self.survey.of(*position)?.has_fractions;
            self.guesses.extend(is_continuous.then(|| "`action` is continuous".to_owned()));
            self.view.used.push((
                if is_continuous { Part::Continuous } else { Part::Discrete },
                "action".into(),
                *position,
            ));
        }
        let has_series = self.take_series(Part::Discrete, "choice", reserved)?
            | self.take_series(Part::Continuous, "action", reserved)?;
        if single.is_empty() && !has_series {
            self.missing.push(format!(
                "the column `action` is missing{}; name the actions in a columns file, or there give the columns whose `movement` stands for them",
                self.hint("action")
            ));
        }
        Ok(())
    }

    fn guess_observations(&mut self) -> Result<()> {
        self.view.is_native = self.take_series(Part::Observation, "obs", &[])?;
        if self.view.is_native {
            return Ok(());
        }
        let mut usable = Visible::new();
        for (name, position) in self.free(&[]) {
            let is_placed = self.view.used.iter().any(|(.., used)| *used == position);
            if is_placed || is_observable(&name, self.survey.of(position)?) {
                usable.push((name, position));
            }
        }
        for (index, (name, _)) in usable.iter().enumerate() {
            ensure!(
                usable[..index].iter().all(|(other, _)| other != name),
                Error::data,
                "the column `{name}` appears twice"
            );
        }
        match listed(usable.iter().map(|(name, _)| format!("`{name}`"))) {
            Some(list) => self.guesses.push(format!("the observations are {list}")),
            None => self.missing.push("no column is left for the observations, such as `obs_0`".into()),
        }
        self.view.used.extend(usable.into_iter().map(|(name, position)| (Part::Observation, name, position)));
        Ok(())
    }

    /// In our own layout, a column that is nearly a key's name is a slip, and reading on would merge episodes.
    fn refuse_slips(&mut self) {
        for (part, names) in KNOWN.iter().filter(|(part, _)| self.view.position(*part).is_none()) {
            let Some(other) = self.near(names[0]) else { continue };
            if *part <= Part::Agent {
                self.missing
                    .push(format!("the column `{}` is missing; is `{other}` meant for it?", names[0]));
            } else {
                self.guesses.push(format!("`{other}` is not meant for `{}`", names[0]));
            }
        }
    }
}
