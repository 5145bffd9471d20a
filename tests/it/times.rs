//! Times in tables: their units, zones and clocks.

use dtil::demos::{Frame, Source};
use dtil::{Action, Columns, Demonstrations};

use crate::patrol::{assert_says, read};
use crate::support::*;

pub const MOVES: &str = "movement = ['x']\n";

/// One agent, whose `x` is the number of its step.
pub fn timed(column: &str, steps: usize, time: impl Fn(usize) -> String) -> String {
    (0..steps).fold(format!("{column},x\n"), |text, step| format!("{text}{},{step}\n", time(step)))
}

/// The first and the last step that have a label.
pub fn labelled_span(demos: &Demonstrations) -> [usize; 2] {
    let own = demos.episode(0).agent(0);
    let steps: Vec<usize> = own.steps().filter(|&step| own.subtask(step).is_some()).collect();
    [steps[0], steps[steps.len() - 1]]
}

fn with(table: &str, keys: &str, start: &str, end: &str) -> dtil::Result<Demonstrations> {
    read(table, &format!("{MOVES}{keys}"))?
        .with_label_bytes([format!("start,end,subtask\n{start},{end},a\n").as_bytes()])
}

#[test]
fn labels_meet_a_table_in_any_unit_and_from_any_origin() {
    let seconds = "label_unit = 's'";
    let cases = [
        (
            timed("time_ms", 99, |step| (500 * step).to_string()),
            "step = 'time_ms'\nlabel_unit = 's'",
            "2",
            "4",
        ),
        (timed("time", 99, |step| (500_000 * step).to_string()), "unit = 'us'", "0:00:02", "0:00:04"),
        (timed("timestamp", 99, |step| (1_714_557_600_000 + 500 * step).to_string()), seconds, "2", "4"),
        (
            timed("timestamp", 99, |step| (1_714_557_600 + step).to_string()),
            "",
            "2024-05-01 10:00:04",
            "2024-05-01T12:00:08+02:00",
        ),
        (timed("frame", 99, |step| step.to_string()), "rate = 2", "0:02", "0:04"),
        (
            timed("time", 99, |step| format!("{:.1}", step as f64 / 2.0)),
            "rate = 10\nlabel_unit = 'frames'",
            "20",
            "40",
        ),
        (timed("time", 50, |step| format!("0:00:{:02}", step + 1)), seconds, "5", "9"),
        (timed("time", 50, |step| format!("14:30:{step:02}")), seconds, "4", "8"),
        (timed("time", 50, |step| format!("00:10:{step:02}")), seconds, "4", "8"),
        (timed("time", 50, |step| format!("1:10:{step:02}")), seconds, "4204", "4208"),
        (timed("time", 50, |step| format!("2024-05-01 14:30:{step:02}")), "", "3.5", "8.5"),
        (timed("time", 50, |step| format!("{:.6}", step as f64 / 31.0)), "", "0.129", "0.258"),
        (
            timed("Time (min)", 50, |step| format!("{}", step as f64 / 2.0)),
            "step = 'Time (min)'",
            "0:02:00",
            "0:04:00",
        ),
        (timed("time", 50, |step| format!("2024-05-01 14:{step:02}")), "", "14:04", "14:08"),
        (timed("time", 50, |step| format!("2024-05-01 14:30:{step:02}")), "", "0:04", "0:08"),
        (
            timed("time", 50, |step| format!("{}:{:02}", (1437 + step) / 60 % 24, (57 + step) % 60)),
            "",
            "0:01",
            "0:05",
        ),
    ];
    for (table, keys, start, end) in cases {
        assert_eq!(
            labelled_span(&with(&table, keys, start, end).unwrap()),
            [4, 8],
            "{keys} {start}: {}",
            &table[..40]
        );
    }
}

#[test]
fn npz_keeps_the_unit_of_the_steps() {
    let table = read(&timed("time", 99, |step| (40 * step).to_string()), &format!("{MOVES}unit = 'ms'"));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("stored.npz");
    table.unwrap().save(&path).unwrap();
    let labelled =
        Demonstrations::load(path).unwrap().with_label_bytes([&b"start_s,end_s,subtask\n0.16,0.32,a\n"[..]]);
    assert_eq!(labelled_span(&labelled.unwrap()), [4, 8]);
}

#[test]
fn what_is_assumed_is_said_and_a_real_doubt_is_refused() {
    let unclear = timed("time", 99, |step| (40 * step).to_string());
    assert_says(read(&unclear, MOVES).unwrap().notes(), &["`time`", "`unit`"]);
    assert_fails(with(&unclear, "rate = 25", "0.5", "1.5"), &["40 apart", "`unit`"]);
    assert_says(
        read(&timed("time_ms", 9, |step| step.to_string()), MOVES).unwrap().notes(),
        &["`step = \"time_ms\"`"],
    );
    let long = timed("frame", 5000, |step| step.to_string());
    assert_fails(with(&long, "rate = 1", "1:15", "1:20"), &["`1:15`", "minutes and seconds", "`label_unit"]);
    assert_eq!(labelled_span(&with(&long, "rate = 1\nlabel_unit = 's'", "1:15", "1:20").unwrap()), [75, 80]);
    assert_says(with(&long, "rate = 30", "3", "5").unwrap().notes(), &["as frames", "`label_unit`"]);
    assert_fails(read("time,x\n2024-02-28,0\n2024-02-31,1\n", MOVES), &["line 3", "2024-02-31"]);
    assert_fails(read("time,x\n2024-02-28 10:00Z,0\n2024-02-28 10:01,1\n", MOVES), &["line 3", "zone"]);
}

#[test]
fn a_doubtful_date_is_named_and_dates_settles_it() {
    let days = timed("time", 40, |step| format!("2024-{:02}-{:02}", 1 + step / 31, 1 + step % 31));
    let guessed = with(&days, "", "2/1/2024", "2/1/2024").unwrap();
    assert_eq!(labelled_span(&guessed), [1, 1]);
    assert_says(guessed.notes(), &["2/1/2024", "dates = "]);
    assert_eq!(
        labelled_span(&with(&days, "dates = 'month-first'", "2/1/2024", "2/1/2024").unwrap()),
        [31, 31]
    );
    assert_fails(read("time,x\n1/2/2024,0\n1/3/2024,1\n", MOVES), &["ambiguous", "dates = "]);
}

#[test]
fn labels_with_no_zone_follow_the_tables_through_a_change_of_clocks() {
    let hours = (0..12).map(|hour| Some((1_711_836_000 + 3600 * hour) * 1_000_000_000));
    let frame =
        Frame::new("night").dates("time", hours, Some("Europe/Berlin")).unwrap().numbers("x", vec![0.0; 12]);
    let demos =
        Demonstrations::from_sources([Source::Frame(frame)], &Columns::from_toml(MOVES).unwrap()).unwrap();
    assert_eq!(
        [2, 3].map(|step| demos.episode(0).time(step)),
        ["2024-03-31 01:00:00+01:00", "2024-03-31 03:00:00+02:00"]
    );
    let folder = tempfile::tempdir().unwrap();
    demos.save(folder.path().join("night.npz")).unwrap();
    for demos in [demos, Demonstrations::load(folder.path().join("night.npz")).unwrap()] {
        let demos = demos
            .with_label_bytes([&b"start,end,subtask\n2024-03-31 01:00,2024-03-31 06:00,a\n"[..]])
            .unwrap();
        assert_eq!(labelled_span(&demos), [2, 6]);
        assert_says(demos.notes(), &["no zone"]);
    }
}

#[test]
fn clocks_that_differ_are_aligned_and_each_row_keeps_its_own_time() {
    let time = |agent: usize, step: usize| 600 * step + 280 * agent + (7 * step * (agent + 1)) % 40;
    let row = |(agent, step): (usize, usize)| format!("{},{agent},{step}\n", time(agent, step));
    let rows: String = (0..3).flat_map(|agent| (0..50).map(move |step| (agent, step))).map(row).collect();
    let demos = read(&format!("time_s,agent,x\n{rows}"), MOVES).unwrap();
    assert_says(demos.notes(), &["different clocks"]);
    let folder = tempfile::tempdir().unwrap();
    demos.save(folder.path().join("collars.npz")).unwrap();
    for demos in [&demos, &Demonstrations::load(folder.path().join("collars.npz")).unwrap()] {
        assert!(demos.episode_count() == 1 && demos.step_count() <= 51);
        for (agent, own) in (0..3).map(|agent| (agent, demos.episode(0).agent(agent))) {
            assert!(
                own.steps().map(|step| own.time(step)).eq((0..50).map(|step| time(agent, step).to_string()))
            );
            assert!(own.steps().take(49).all(|step| own.action(step) == Action::Continuous(vec![1.0])));
        }
    }
    let stored = Demonstrations::load(crate::stored::path("v3/collars.npz")).unwrap();
    assert_eq!(stored.episode(0).agent(1).time(1), "894");

    let labels = format!("agent,start,end,subtask\n0,{},{},a\n", time(0, 4), time(0, 8));
    assert_eq!(labelled_span(&demos.with_label_bytes([labels.as_bytes()]).unwrap()), [4, 8]);
}

#[test]
fn agents_that_take_even_turns_are_not_aligned() {
    let rows: String =
        (0..40).map(|step| format!("{:.1},{},{step}\n", step as f64 / 2.0, step % 2)).collect();
    assert_eq!(read(&format!("time,agent,x\n{rows}"), MOVES).unwrap().step_count(), 40);
}

#[test]
fn a_clock_that_starts_again_makes_periods_and_an_exact_copy_is_dropped() {
    let period = |agents: &[&str], x: usize| -> String {
        agents
            .iter()
            .flat_map(|agent| (0..20).map(move |step| format!("{step},{agent},{}\n", x + step)))
            .collect()
    };
    let demos =
        read(&format!("frame,agent,x\n{}{}", period(&["a"], 0), period(&["a", "sub"], 50)), MOVES).unwrap();
    assert_says(demos.notes(), &["starts again on line 22"]);
    assert_eq!([0, 1].map(|number| demos.episode(number).agent(1).steps().count()), [0, 20]);
    assert_eq!(demos.episode(1).agent(0).observation(0), [50.0]);

    let twice = read(&format!("frame,agent,x\n{0}{0}", period(&["a"], 0)), MOVES).unwrap();
    assert_eq!(twice.step_count(), 20);
    assert_says(twice.notes(), &["line 22", "repeats another exactly"]);
}
