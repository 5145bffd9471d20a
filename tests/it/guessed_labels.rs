//! A model's guesses must not pass for labels when they come back to it.

use dtil::eval::{self, Request};
use dtil::{Demonstrations, Device, Team, Trainer, WarningKind};

use crate::patrol::*;

const REPEATS: &str = "only repeat";
const MIXES: &str = "numbered subtasks";

fn blind() -> Demonstrations {
    Table::training().without("subtask").read()
}

fn with_files(files: &[&str]) -> Demonstrations {
    blind().with_label_bytes(files.iter().map(|file| file.as_bytes())).unwrap()
}

fn train_from(team: &Team, files: &[&str]) -> (Team, String) {
    let learner = quick().starting_from(team.clone()).build(&with_files(files), &Device::flex()).unwrap();
    let mut warnings = String::new();
    let team = Trainer::new(learner).on_warning(|warning| warnings += warning).run().unwrap();
    (team, warnings)
}

fn suggested(team: &Team, files: &[&str]) -> String {
    let mut text = Vec::new();
    eval::suggest(team, &with_files(files), Request::new(8, 15)).unwrap().write_csv(&mut text).unwrap();
    String::from_utf8(text).unwrap()
}

/// Changes the cells of each line, which comes with its number. The header's is 0.
fn edited(file: &str, edit: impl Fn(usize, &mut Vec<String>)) -> String {
    let line = |(number, line): (usize, &str)| {
        let mut cells = line.split(',').map(String::from).collect();
        edit(number, &mut cells);
        cells.join(",") + "\n"
    };
    file.lines().enumerate().map(line).collect()
}

fn with_checks(file: &str, check: &str) -> String {
    edited(file, |number, cells| cells.push(if number == 0 { "checked" } else { check }.into()))
}

/// The true intervals of the first episodes.
fn truth() -> String {
    let rows = &Table::training().0[1..=8 * STEPS];
    let bouts = rows.chunk_by(|one, next| [0, 2, 6].iter().all(|&cell| one[cell] == next[cell]));
    let line = |bout: &[Vec<String>]| {
        let (first, last) = (&bout[0], &bout[bout.len() - 1]);
        format!("{},{},{},{},{}\n", first[0], first[2], first[1], last[1], first[6])
    };
    "episode,agent,start,end,subtask\n".to_owned() + &bouts.map(line).collect::<String>()
}

/// A team's own segments of one trajectory, after a person has moved the end of a long one by a step.
fn with_a_boundary_moved(team: &Team) -> String {
    let blind = blind();
    let mut segments = eval::decode(team, &blind).unwrap().segments(11, 0);
    let long = segments.windows(2).position(|pair| pair.iter().all(|own| own.end > own.start + 3)).unwrap();
    segments[long].end -= 1;
    segments[long + 1].start -= 1;
    let line = |own: &eval::Segment| {
        format!("{},ann,{},{},{},0.9\n", own.episode, own.start, own.end, SUBTASKS[own.subtask])
    };
    "episode,agent,start,end,subtask,probability\n".to_owned()
        + &segments.iter().map(line).collect::<String>()
}

#[test]
fn a_half_corrected_file_is_noticed_by_its_numbers() {
    let first = fit(quick().subtasks(3), &blind());
    let guesses = suggested(&first, &[]);
    let renamed = |lines: std::ops::Range<usize>| {
        edited(&guesses, |number, cells| {
            if lines.contains(&number) {
                cells[4] = SUBTASKS[number % 3].into();
            }
        })
    };
    let (_, warnings) = train_from(&first, &[&renamed(1..5)]);
    assert!(
        warnings.contains(MIXES) && warnings.contains("`guard`") && !warnings.contains(REPEATS),
        "{warnings}"
    );
    assert!(train_from(&first, &[&with_checks(&renamed(1..5), "true")]).1.contains(MIXES));
    let (_, warnings) = train_from(&first, &[&renamed(1..9)]);
    assert!(!warnings.contains(MIXES) && !warnings.contains(REPEATS), "{warnings}");
    let (_, warnings) = train_from(&first, &[&guesses]);
    assert!(!warnings.contains(MIXES) && warnings.contains(REPEATS), "{warnings}");
}

#[test]
fn guesses_that_come_back_unchecked_are_noticed_in_every_round() {
    let truth = truth();
    let first = learn(&with_files(&[&truth]));
    let guesses = suggested(&first, &[&truth]);
    let repeats = |file: &str| train_from(&first, &[&truth, file]).1.matches(REPEATS).count();
    let other_subtask = |name: &str| SUBTASKS.iter().find(|other| **other != name).unwrap().to_string();
    let corrected = edited(&guesses, |number, cells| {
        if number == 8 {
            cells[4] = other_subtask(&cells[4]);
        }
    });
    assert_eq!(repeats(&edited(&guesses, |_, cells| cells.truncate(5))), 1);
    assert_eq!(repeats(&with_checks(&guesses, "FALSE")), 1);
    assert_eq!(repeats(&with_checks(&guesses, "to do")), 1);
    assert_eq!(repeats(&with_checks(&guesses, "true")), 0);
    assert_eq!(repeats(&with_a_boundary_moved(&first)), 0);
    assert_eq!(repeats(&corrected), 0);

    let (second, warnings) = train_from(&first, &[&truth, &guesses]);
    assert!(warnings.contains(REPEATS) && train_from(&second, &[&truth, &guesses]).1.contains(REPEATS));
}

#[test]
fn a_model_may_agree_with_the_labels_that_it_learned_from() {
    let first = fit(quick().subtasks(3), &blind());
    let mut segments = Vec::new();
    eval::decode(&first, &blind()).unwrap().write_segments(&mut segments).unwrap();
    let segments = String::from_utf8(segments).unwrap();
    assert!(train_from(&first, &[&segments]).1.contains(REPEATS));

    let guesses = suggested(&first, &[]);
    let [manifest, weights] = learn(&with_files(&[&guesses])).to_bytes().unwrap();
    let taught = Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap();
    assert!(!train_from(&taught, &[&guesses]).1.contains(REPEATS));
    assert!(train_from(&taught, &[&suggested(&taught, &[])]).1.contains(REPEATS));
}

#[test]
fn scoring_warns_of_labels_that_cannot_test_the_model_and_of_no_others() {
    let truth = truth();
    let training = with_files(&[&truth]).select(0..4).unwrap();
    let [manifest, weights] = learn(&training).to_bytes().unwrap();
    let team = Team::from_bytes(&manifest, &weights, &Device::flex()).unwrap();
    let kinds = |demos: &Demonstrations| -> Vec<WarningKind> {
        team.warnings_about(demos).unwrap().iter().map(|warning| warning.kind()).collect()
    };
    assert_eq!(kinds(&training), [WarningKind::Untrustworthy]);
    assert_eq!(kinds(&with_files(&[&truth]).select(4..8).unwrap()), []);

    let guesses = suggested(&team, &[]);
    assert_eq!(kinds(&with_files(&[&guesses])), [WarningKind::GuessedLabels]);
    assert_eq!(kinds(&with_files(&[&with_checks(&guesses, "true")])), []);
    assert_eq!(kinds(&with_files(&[&with_a_boundary_moved(&team)])), []);
    // Without `probability`, these could be a person's labels that the model gets right.
    assert_eq!(kinds(&with_files(&[&edited(&guesses, |_, cells| cells.truncate(5))])), []);

    let numbered = edited(&guesses, |line, cells| {
        if line > 0 {
            cells[4] = "0".into();
        }
    });
    assert_eq!(kinds(&with_files(&[&numbered])), [WarningKind::GuessedLabels]);
    let renamed =
        fit(quick().subtasks(3), &blind()).renamed(None, &[("0", "a"), ("1", "b"), ("2", "c")]).unwrap();
    assert!(renamed.warnings_about(&with_files(&[&numbered])).unwrap().is_empty());
    #[cfg(feature = "report")]
    {
        let page = |demos: &Demonstrations| dtil::report::Report::new(&team, demos).html().unwrap();
        assert!(page(&training).contains("the model learned from these labels"));
        assert!(page(&with_files(&[&guesses])).contains("its unchecked labels only repeat"));
    }
}

#[test]
fn suggesting_without_the_labels_so_far_gets_a_warning() {
    let truth = truth();
    let team = learn(&with_files(&[&truth]));
    let warns = |demos: &Demonstrations| {
        let suggestions = eval::suggest(&team, demos, Request::new(2, 10)).unwrap();
        suggestions.decoding().warnings().iter().any(|warning| warning.contains("not all given"))
    };
    assert!(warns(&blind()) && !warns(&with_files(&[&truth])));
}

#[test]
fn unmarked_time_stays_unknown_beside_checked_stretches() {
    let file = "episode,agent,start,end,subtask,probability\n0,ann,3,5,rest,1\n";
    let read = |file: &str| {
        let demos =
            Table::test().without("subtask").read_with("unmarked = 'other'\nbehaviours = 'rest'").unwrap();
        demos.with_label_bytes([file.as_bytes()]).unwrap()
    };
    let checked = read(&with_checks(file, "true"));
    assert_eq!((checked.summary().labelled_steps, checked.subtask_names(0)), (3, &["rest".to_owned()][..]));
    assert_eq!(read(&with_checks(&file.replace("rest", "other"), "true")).summary().labelled_steps, 3);
    assert_eq!(read(file).summary().labelled_steps, STEPS);
    assert_says(read(file).notes(), &["`unmarked`", "`checked`"]);
}
