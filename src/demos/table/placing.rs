//! Gives each column its meaning: from the columns file, or else by guessing from its name.

use super::columns::{Columns, Files, fits};
use super::part::Part;
use super::points;
use super::survey::{Contents, Survey};
use super::wide::{Visible, agents_columns};
use crate::demos::source::{Table, plain};
use crate::demos::time::is_named_as_time;
use crate::error::{DataErrorKind, Error, Result, ensure};
use crate::limits;
use crate::text::{self, listed};

/// When the observations are guessed, a column of text with more categories than this is left out.
const MOST_UNASKED_CATEGORIES: usize = 32;

/// The plain names by which each part is recognised. The first is the native name, and any other is reported as a
/// guess.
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

/// The columns from which rows are read. A wide table, whose rows hold all agents side by side, has a view for each
/// agent. Any other table has one view.
#[derive(Default)]
pub(super) struct View {
    /// The view's agent, in a wide table.
    pub agent: Option<String>,
    pub used: Vec<UsedColumn>,
    /// Whether the observations are `obs_0`…, as in the files that we write.
    pub is_native: bool,
}

/// A column with its meaning. One column of the table may be used as several parts.
pub(super) struct UsedColumn {
    pub part: Part,
    /// The name that it is read under, which may differ from the header's.
    pub name: String,
    pub position: usize,
}

impl View {
    /// The position of the first column that is used as `part`.
    pub fn position(&self, part: Part) -> Option<usize> {
        self.used_as(part).next().map(|column| column.position)
    }

    pub fn used_as(&self, part: Part) -> impl Iterator<Item = &UsedColumn> {
        self.used.iter().filter(move |column| column.part == part)
    }

    fn add(&mut self, part: Part, name: String, position: usize) {
        self.used.push(UsedColumn { part, name, position });
    }
}

/// A column that is needed, and that a table lacks.
#[derive(PartialEq)]
struct Missing {
    cause: String,
    /// What to append to the cause in a message. It is empty, or starts with a semicolon.
    advice: String,
    /// Whether it is the episode, the step or the agent.
    is_key: bool,
}

/// Builds one view.
struct Placer<'a> {
    table: &'a Table,
    survey: &'a Survey<'a>,
    columns: &'a Columns,
    visible: Visible,
    view: View,
    missing: Vec<Missing>,
    /// A clause for each guess, for the note that starts "guessed that".
    guesses: Vec<String>,
}

/// Each table's views and survey. It adds notes on what was guessed or ignored.
pub(super) fn place_all<'a>(
    tables: &'a [Table],
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<Vec<(Vec<View>, Survey<'a>)>> {
    let (mut placed, mut missing_by_table) = (Vec::new(), Vec::new());
    for table in tables {
        let survey = Survey::new(table)?;
        let (views, missing) =
            place(&survey, columns, notes).map_err(|error| error.within(table.place(table.line)))?;
        missing_by_table.push(missing);
        placed.push((views, survey));
    }
    // If each file has some columns of one recording, every file needs the keys, but any other column need only be in
    // one of them.
    let is_fatal = |missing: &&Missing| {
        columns.files != Files::Columns
            || missing.is_key
            || missing_by_table.iter().all(|others| others.iter().any(|other| other.cause == missing.cause))
    };
    for (table, missing) in tables.iter().zip(&missing_by_table) {
        let message = |Missing { cause, advice, .. }: &Missing| format!("{cause}{advice}");
        let missing: Vec<String> = missing.iter().filter(is_fatal).map(message).collect();
        let header = || {
            text::listed_up_to(40, (0..table.names.len()).map(|position| quoted(table, position)))
                .unwrap_or_default()
        };
        ensure!(
            missing.is_empty(),
            |cause| table.place(table.line).fault(cause).of_kind(DataErrorKind::UnclearColumns),
            "{}. The columns are {}",
            missing.join("; "),
            header()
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

/// One table's views, and the columns that it lacks.
fn place(
    survey: &Survey<'_>,
    columns: &Columns,
    notes: &mut Vec<String>,
) -> Result<(Vec<View>, Vec<Missing>)> {
    let table = survey.table;
    let (agents, unmatched) = agents_columns(survey, columns)?;
    let mut missing =
        unmatched.into_iter().map(|cause| Missing { cause, advice: String::new(), is_key: false }).collect();
    let (mut views, mut guesses) = (Vec::new(), Vec::new());
    for (agent, visible) in agents {
        let view = View { agent, ..View::default() };
        let mut placer =
            Placer { table, survey, columns, visible, view, missing: Vec::new(), guesses: Vec::new() };
        placer.place()?;
        extend_with_new(&mut missing, placer.missing);
        extend_with_new(&mut guesses, placer.guesses);
        views.push(placer.view);
    }

    let mut new_notes = Vec::new();
    if !guesses.is_empty() {
        new_notes.push(format!("guessed that {}", guesses.join(", ")));
    }
    if views[0].position(Part::Step).is_none() {
        let clock = table.names.iter().find(|name| is_named_as_time(name));
        let advice = clock.map_or(String::new(), |name| {
            format!("; if `{name}` has the time, put `step = \"{name}\"` in a columns file")
        });
        new_notes.push(format!("there is no `step` column, so the rows are taken in their order{advice}"));
    }
    if let Some(list) = text::listed_up_to(40, ignored_columns(survey, &views, columns)?.iter()) {
        new_notes.push(format!("ignored {list}"));
    }
    extend_with_new(notes, new_notes);
    Ok((views, missing))
}

/// Appends the items that `list` did not have before this call.
pub(super) fn extend_with_new<T: PartialEq>(list: &mut Vec<T>, mut items: Vec<T>) {
    items.retain(|item| !list.contains(item));
    list.extend(items);
}

/// The quoted names of the columns that no view uses. Copies of a column, and empty unnamed ones, are not reported.
fn ignored_columns(survey: &Survey<'_>, views: &[View], columns: &Columns) -> Result<Vec<String>> {
    let table = survey.table;
    let mut is_used = vec![false; table.names.len()];
    for column in views.iter().flat_map(|view| &view.used) {
        is_used[column.position] |= column.part != Part::Likelihood || columns.min_likelihood.is_some();
    }
    for &position in &survey.copies {
        is_used[position] = true;
    }
    let mut ignored = Vec::new();
    for position in (0..table.names.len()).filter(|&position| !is_used[position]) {
        if !table.names[position].is_empty() || survey.column(position)?.filled > 0 {
            ignored.push(quoted(table, position));
        }
    }
    Ok(ignored)
}

/// Splits a name such as `obs_3` into its plain stem and its number.
fn numbered(name: &str) -> Option<(String, usize)> {
    let bare = plain(name);
    let stem = bare.trim_end_matches(|letter: char| letter.is_ascii_digit());
    // pandas renames a second `obs_1` to `obs_1.1`, which must not pass for `obs_11`.
    let runs = name.split(|letter: char| !letter.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    (stem != bare && runs == 1).then(|| (stem.to_owned(), bare[stem.len()..].parse().unwrap_or(usize::MAX)))
}

/// Parses the name of a mask for a multi-discrete action: `mask_1_4` is for choice 4 of the action's part 1.
pub(super) fn masked_choice(name: &str) -> Option<(usize, i64)> {
    let (part, action) = name.strip_prefix("mask_")?.split_once('_')?;
    Some((part.parse().ok()?, action.parse().ok()?))
}

/// The column with one of the names that [`KNOWN`] lists for `part`. Earlier names in that list win.
pub(super) fn known_as(part: Part, visible: &Visible) -> Option<&(String, usize)> {
    let names = KNOWN.iter().find(|(known, _)| *known == part).map_or(&[][..], |(_, names)| names);
    names.iter().find_map(|known| visible.iter().find(|(name, _)| plain(name) == *known))
}

/// Whether a column that the user did not name can be an observation. Episodes, steps, indices, dates, free text and
/// empty columns cannot.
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
        // A column that is named exactly as an observation must not be guessed to be anything else.
        let exact = columns.observations.iter().filter(|name| !name.contains('*'));
        let reserved: Vec<usize> =
            exact.flat_map(|name| self.matches(name)).map(|(_, position)| position).collect();
        self.guess_keys(&reserved)?;
        if columns.action.is_empty() && columns.actions.is_empty() && columns.movement.is_empty() {
            self.guess_actions(&reserved)?;
        }
        self.take_series(Part::Mask, "mask", &reserved)?;
        for (name, position) in self.free(&reserved) {
            if masked_choice(&name).is_some() {
                self.view.add(Part::Mask, name, position);
            }
        }
        if columns.observations.is_empty() {
            self.guess_observations()?;
        }
        self.take_named(Part::Observation, "observations", &columns.observations, false)?;
        if self.view.is_native {
            self.check_misspelt_keys();
        }
        self.take_likelihoods()
    }

    /// Takes each point's likelihood column. These are read even without `min_likelihood`, to warn of low values.
    fn take_likelihoods(&mut self) -> Result<()> {
        let names: Vec<&str> = self.visible.iter().map(|(name, _)| &name[..]).collect();
        let points = points::among(self.view.used.iter().map(|column| (column.part, &column.name[..])));
        let mut found: Vec<usize> = points.iter().filter_map(|point| point.likelihood(&names)).collect();
        found.sort_unstable();
        found.dedup();
        for (name, position) in found.into_iter().map(|index| self.visible[index].clone()) {
            let contents = self.survey.column(position)?;
            if contents.texts == 0 && (contents.has_fractions || self.columns.min_likelihood.is_some()) {
                self.view.add(Part::Likelihood, name, position);
            }
        }
        Ok(())
    }

    /// The columns that fit a pattern. Failing that, it ignores case and punctuation. Failing that too, it takes the
    /// column that has the pattern as a cell of a header row, if only one does.
    fn matches(&self, pattern: &str) -> Visible {
        let select = |test: &dyn Fn(&str, usize) -> bool| -> Visible {
            self.visible.iter().filter(|(name, position)| test(name, *position)).cloned().collect()
        };
        let is_in_header = |position: usize| {
            self.table.header_rows.iter().any(|row| row.get(position).is_some_and(|cell| cell == pattern))
        };
        let mut found = select(&|name, _| fits(pattern, name));
        if found.is_empty() && !pattern.contains('*') {
            found = select(&|name, _| !name.is_empty() && plain(name) == plain(pattern));
        }
        if found.is_empty() {
            found = select(&|_, position| is_in_header(position));
            if found.len() > 1 {
                found.clear();
            }
        }
        found
    }

    /// The columns that a list or a struct of this name has become, such as `state_0` or `place_x`.
    fn elements(&self, name: &str) -> Visible {
        let is_element = |column: &str| {
            let rest = column.strip_prefix(name).and_then(|rest| rest.strip_prefix('_'));
            rest.is_some_and(|rest| rest.parse::<usize>().is_ok() || ["x", "y", "z"].contains(&rest))
        };
        self.visible.iter().filter(|(column, _)| is_element(column)).cloned().collect()
    }

    /// Uses as `part` the columns that fit `patterns`, which the columns file gave under `key`.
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
                let whose = match &self.view.agent {
                    Some(agent) if self.columns.fields.is_empty() => format!(" for agent {agent}"),
                    _ => String::new(),
                };
                self.lacks(
                    part,
                    format!("the column `{pattern}`, which `{key}` names, is missing{whose}"),
                    self.hint(pattern),
                );
            }
            found.retain(|(_, position)| self.view.used_as(part).all(|taken| taken.position != *position));
            for (name, position) in found {
                // A single column takes the user's spelling, so that it has the same name in every file.
                let name = if pattern.contains('*') || is_list { name } else { pattern.clone() };
                self.view.add(part, name, position);
            }
        }
        Ok(())
    }

    fn lacks(&mut self, part: Part, cause: String, advice: String) {
        self.missing.push(Missing { cause, advice, is_key: part <= Part::Agent });
    }

    fn hint(&self, wanted: &str) -> String {
        self.near(wanted).map_or(String::new(), |other| format!("; is `{other}` meant for it?"))
    }

    /// The name of a free column that could be a misspelling of `wanted`.
    fn near(&self, wanted: &str) -> Option<String> {
        let free = self.free(&[]);
        let nearest = text::nearest(wanted, free.iter().map(|(name, _)| &name[..]));
        nearest
            .filter(|other| {
                strsim::damerau_levenshtein(&plain(other), &plain(wanted)) <= (wanted.len() / 3).min(2)
            })
            .map(String::from)
    }

    /// The columns that are neither reserved nor used yet. Movement and position stay free, since they may be
    /// observations too.
    fn free(&self, reserved: &[usize]) -> Visible {
        let mut taken = vec![false; self.table.names.len()];
        for column in &self.view.used {
            taken[column.position] |= !matches!(column.part, Part::Movement | Part::Position);
        }
        for &position in reserved {
            taken[position] = true;
        }
        self.visible.iter().filter(|(_, position)| !taken[*position]).cloned().collect()
    }

    /// Finds by name each part in [`KNOWN`] that the user did not name.
    fn guess_keys(&mut self, reserved: &[usize]) -> Result<()> {
        let used = self.view.used.iter().map(|column| column.position);
        let reserved: Vec<usize> = reserved.iter().copied().chain(used).collect();
        let columns = self.columns;
        for (part, names) in KNOWN {
            let is_given = match part {
                Part::Episode => columns.episode.is_some(),
                Part::Step => columns.step.is_some(),
                Part::Agent => columns.agent.is_some() || self.view.agent.is_some(),
                Part::Role => columns.role.is_some(),
                Part::Subtask => columns.subtask.is_some(),
                _ => false,
            };
            let free = self.free(&reserved);
            let Some((name, position)) = known_as(part, &free).filter(|_| !is_given) else { continue };
            let namesakes = free.iter().filter(|(other, _)| plain(other) == plain(name)).count();
            ensure!(namesakes == 1, Error::data, "the column `{name}` appears twice");
            // SLEAP leaves `track` empty where nothing was tracked.
            if part == Part::Agent && self.survey.column(*position)?.filled == 0 {
                continue;
            }
            if plain(name) != names[0] {
                self.guesses.push(format!("`{name}` is `{}`", names[0]));
            }
            self.view.add(part, name.clone(), *position);
        }
        Ok(())
    }

    /// Takes `STEM_0`, `STEM_1` and so on, and says whether there were any.
    fn take_series(&mut self, part: Part, stem: &str, reserved: &[usize]) -> Result<bool> {
        let as_member = |(name, position): (String, usize)| {
            let (found_stem, number) = numbered(&name)?;
            (found_stem == stem).then_some((number, name, position))
        };
        let mut members: Vec<(usize, String, usize)> =
            self.free(reserved).into_iter().filter_map(as_member).collect();
        members.sort();
        limits::check(&format!("`{stem}` columns"), members.len(), limits::WIDTH)?;
        for [(previous, ..), (number, name, _)] in members.array_windows() {
            ensure!(number != previous, Error::data, "the column `{name}` appears twice");
        }
        // The cap keeps a name such as `obs_99999` from listing every gap below it.
        let highest = members.last().map_or(0, |(number, ..)| (*number).min(members.len() + 8));
        for wanted in 0..highest {
            if members.binary_search_by_key(&wanted, |(number, ..)| *number).is_err() {
                let name = format!("{stem}_{wanted}");
                self.lacks(part, format!("the column `{name}` is missing"), self.hint(&name));
            }
        }
        for &(number, _, position) in &members {
            self.view.add(part, format!("{stem}_{number}"), position);
        }
        Ok(!members.is_empty())
    }

    fn guess_actions(&mut self, reserved: &[usize]) -> Result<()> {
        let is_native = self.visible.iter().any(|(name, _)| plain(name) == "obs0");
        let single: Visible =
            self.free(reserved).into_iter().filter(|(name, _)| plain(name) == "action").collect();
        ensure!(single.len() <= 1, Error::data, "the column `action` appears twice");
        for (_, position) in &single {
            if !is_native && self.survey.column(*position)?.has_fractions {
                self.guesses.push("`action` is continuous".into());
                self.view.add(Part::Continuous, "action".into(), *position);
            } else {
                self.view.add(Part::Discrete, "action".into(), *position);
            }
        }
        let has_series = self.take_series(Part::Discrete, "choice", reserved)?
            | self.take_series(Part::Continuous, "action", reserved)?;
        if single.is_empty() && !has_series {
            let advice = "; in a columns file, name the actions, or give as `movement` the columns whose change stands for them";
            self.lacks(Part::Discrete, "the column `action` is missing".into(), self.hint("action") + advice);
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
            let is_placed = self.view.used.iter().any(|column| column.position == position);
            if is_placed || is_observable(&name, self.survey.column(position)?) {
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
            None => self.lacks(
                Part::Observation,
                "no column is left for the observations, such as `obs_0`".into(),
                String::new(),
            ),
        }
        for (name, position) in usable {
            self.view.add(Part::Observation, name, position);
        }
        Ok(())
    }

    /// Looks for misspelt keys in the native layout. A misspelt episode, step or agent is an error, because reading on
    /// would merge episodes. Any other only gets a note.
    fn check_misspelt_keys(&mut self) {
        for (part, names) in KNOWN {
            let Some(other) = self.near(names[0]).filter(|_| self.view.position(part).is_none()) else {
                continue;
            };
            if part <= Part::Agent {
                self.lacks(part, format!("the column `{}` is missing", names[0]), self.hint(names[0]));
            } else {
                self.guesses.push(format!("`{other}` is not meant for `{}`", names[0]));
            }
        }
    }
}
