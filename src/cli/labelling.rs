//! `dtil suggest`.

use std::io::{IsTerminal, stdout};
use std::path::{Path, PathBuf};

use crate::Team;
use crate::eval::{Request, Suggestions};
use crate::experiment::World;
use crate::report::LabellingPage;

use super::terminal::{tell, warn};
use super::{Outcome, arguments};

pub fn suggest(arguments: arguments::Suggest) -> Outcome {
    let (team, demos) = arguments.subject.load()?;
    let mut request = Request::new(arguments.count, arguments.length);
    request.strategy = arguments.by;
    request.seed = arguments.seed;
    let (suggestions, out) = (crate::eval::suggest(&team, &demos, request)?, stdout().lock());
    warn(suggestions.decoding().warnings());
    match suggestions.stretches().len() {
        found if found >= request.count => {}
        1 => warn(&["only 1 unlabelled stretch is left"]),
        found => warn(&[format!("only {found} unlabelled stretches are left")]),
    }
    if let Some(path) = &arguments.page {
        write_page(&suggestions, &arguments, path)?;
        // On a screen, the rows would only hide where the page is.
        if out.is_terminal() {
            return Ok(());
        }
    }
    Ok(if arguments.segments { suggestions.write_segments(out) } else { suggestions.write_csv(out) }?)
}

fn write_page(suggestions: &Suggestions<'_>, arguments: &arguments::Suggest, path: &Path) -> Outcome {
    let python = arguments.bridge.python()?;
    let world = arguments.env.as_deref().map(|name| World::open(name, None, &python)).transpose()?;
    let (file_name, command) = next_step(arguments, suggestions.decoding().team());
    let mut page =
        LabellingPage::new(suggestions).split_at_guesses(arguments.segments).next_step(file_name, command);
    if let Some(world) = &world {
        page = page.environment(&*world.environment);
    }
    page.save(path)?;
    tell(format!("wrote {}; open it in a browser", path.display()));
    Ok(())
}

/// A name for the new labels, and the command that trains on them and on those so far. Neither replaces a file.
fn next_step(arguments: &arguments::Suggest, team: &Team) -> (String, String) {
    let subject = &arguments.subject;
    let reading = &subject.reading;
    let is_given = |name: &str| reading.labels.iter().any(|given| given.ends_with(name));
    let file_name = first_unused(1, |number| format!("labels-{number}.csv"), is_given);

    // `model` is followed by `model-2`, and that by `model-3`.
    let model = subject.model.components().collect::<PathBuf>().display().to_string();
    let numbered =
        model.rsplit_once('-').and_then(|(stem, number)| Some((stem, number.parse::<u16>().ok()?)));
    let (stem, round) = numbered.unwrap_or((&model, 1));
    let out = first_unused(usize::from(round) + 1, |number| format!("{stem}-{number}"), |_| false);

    let quoted = |word: &str| shlex::try_quote(word).map_or(word.to_owned(), Into::into);
    let path = |path: &PathBuf| quoted(&path.to_string_lossy());
    let columns: String = reading.columns.iter().map(|file| format!(" --columns {}", path(file))).collect();
    let labels: String = reading.labels.iter().map(|file| format!("{} ", path(file))).collect();
    let world = arguments
        .env
        .iter()
        .flat_map(|name| [("--env", name.clone())].into_iter().chain(arguments.bridge.flags()));
    let world: String = world.map(|(flag, value)| format!(" {flag} {}", quoted(&value))).collect();
    // A model that could have learned to play, and did not, was trained by the quicker learner.
    let chose_not_to_play =
        team.agents().all(|own| own.player().is_none() && !own.layout().space().acts_by_moving());
    let algo = if chose_not_to_play && !team.is_unfinished() { " --algo hbc" } else { "" };
    let command = format!(
        "dtil train --demos {}{columns} --labels {labels}{file_name} --from {} --out {}{world}{algo}",
        path(&subject.demos),
        quoted(&model),
        quoted(&out)
    );
    (file_name, command)
}

fn first_unused(from: usize, name: impl Fn(usize) -> String, is_taken: impl Fn(&str) -> bool) -> String {
    (from..).map(name).find(|name| !Path::new(name).exists() && !is_taken(name)).unwrap_or_default()
}
