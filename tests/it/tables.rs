//! Tables with their owners' columns.

use std::fs;

use dtil::{Action, Columns, Demonstrations, Device, Team};

use crate::patrol::*;
use crate::support::*;

#[test]
fn plain_names_need_no_flag_and_what_is_guessed_or_ignored_is_listed() {
    let text = "episode_id,frame,obs_0,battery,action,label,done,truncated\na,0,1,9,0,x,0,0\na,1,2,9,1,y,1,0\nb,0,1,9,1,x,1,1\n";
    let demos = read(text, "").unwrap();
    assert_eq!(
        demos.episodes().map(|episode| (episode.name(), episode.terminated())).collect::<Vec<_>>(),
        [("a".into(), true), ("b".into(), false)]
    );
    assert_says(demos.notes(), &["guessed", "`episode_id`", "`frame`", "`label`", "`done`"]);
    assert_says(demos.notes(), &["ignored `battery`"]);
}

#[test]
fn every_missing_column_is_named_at_once_and_the_guess_reads_the_table() {
    assert_fails(
        Table::test().read_with("step = 'tick'\nobservations = ['x', 'z']\naction = 'key'"),
        &["`tick`", "`z`", "`key`", "The columns are"],
    );
    assert_fails(Columns::from_toml("movment = ['x']"), &["did you mean `movement`"]);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tracks.csv");
    fs::write(&path, Table::test().without("action").text()).unwrap();
    assert_fails(Demonstrations::load(&path), &["tracks.csv", "movement"]);
    let guess = Columns::from_toml(&Columns::guess(&path).unwrap().0.to_toml()).unwrap();
    assert_eq!(guess.movement, ["x", "y"]);
    assert_eq!(Demonstrations::load_with(&path, &guess).unwrap().agent_count(), 2);
}

#[test]
fn movement_teammates_and_categories_are_derived() {
    let text = "t,who,x,y,zone\n0,a,0,0,left\n0,b,3,4,right\n0,c,1,0,left\n1,a,2,1,right\n1,b,3,4,right\n1,c,1,0,left\n";
    let demos =
        read(text, "agent = 'who'\nobservations = ['zone']\nmovement = ['x', 'y']\nteammates = 1").unwrap();
    let (own, space) = (demos.episode(0).agent(0), &demos.spaces()[0]);
    assert_eq!(
        (0..4).map(|index| space.observation_name(index)).collect::<Vec<_>>(),
        ["zone=left", "zone=right", "teammate1_x", "teammate1_y"]
    );
    assert_eq!(
        (own.observation(0), own.action(0)),
        (&[1.0, 0.0, 1.0, 0.0][..], Action::Continuous(vec![2.0, 1.0]))
    );
}

#[test]
fn wide_tables_with_several_header_rows_equal_long_ones() {
    let long = read("frame,agent,nose_x,nose_y\n0,adult,1,2\n1,adult,2,2\n2,adult,4,1\n0,young,5,6\n1,young,5,7\n2,young,6,6\n", "movement = ['nose_*']").unwrap();
    let rows = "0,1,2,5,6\n1,2,2,5,7\n2,4,1,6,6\n";
    let cases = [
        (
            "scorer,net,net,net,net\nindividuals,adult,adult,young,young\nbodyparts,nose,nose,nose,nose\ncoords,x,y,x,y\n",
            "movement = ['*x', '*y']",
        ),
        ("frame,adult,,young,\n", "fields = ['nose_x', 'nose_y']\nmovement = ['nose_*']"),
    ];
    for (header, columns) in cases {
        let wide =
            read(&format!("{header}{rows}"), &format!("agents = ['adult', 'young']\n{columns}")).unwrap();
        assert_eq!(
            (wide.digest(), wide.spaces()[1].name.as_deref()),
            (long.digest(), Some("young")),
            "{header}"
        );
    }
}

#[test]
fn a_folder_has_an_episode_in_each_file() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in
        [("monday.csv", "x,action\n1,0\n2,1\n"), ("tuesday.csv", "action;x\n1;3\n"), ("notes.docx", "")]
    {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let demos = Demonstrations::load(&folder).unwrap();
    assert_eq!(
        (demos.episode(1).name(), demos.episode(1).agent(0).observation(0)),
        ("tuesday".into(), &[3.0][..])
    );
    assert_says(demos.notes(), &["notes.docx"]);
}

#[test]
fn times_come_back_as_written_and_a_long_gap_breaks_the_chain() {
    let (team, plain) = (learn(&Table::training().read()), Table::test().without("subtask"));
    let without_times = |text: String| {
        text.lines().map(|line| line.splitn(3, ',').last().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let clocks: [fn(usize) -> String; 3] = [
        |step| format!("{:.2}", step as f64 * 0.04),
        |step| format!("2024-05-01 12:00:{step:02}"),
        |step| (5 * step).to_string(),
    ];
    for clock in clocks {
        let timed = plain.clone().set("step", |_, row| clock(row[1].parse().unwrap())).read();
        assert!(decoded(&team, &timed).contains(&format!("\n0,{},bob,", clock(10))));
        assert_eq!(without_times(decoded(&team, &timed)), without_times(decoded(&team, &plain.read())));
    }
    let broken =
        plain.set("step", |number, _| (number % STEPS + 1000 * (number % STEPS / 30)).to_string()).read();
    assert_eq!(
        (broken.episode_count(), broken.episode(1).name(), broken.step_count()),
        (12, "0".into(), 6 * STEPS)
    );
}

#[test]
fn a_model_remembers_its_columns_and_matches_a_new_file_by_name() {
    let named = |table: Table| {
        table
            .set("key", |_, row| ["up", "down", "=stay"][row[5].parse::<usize>().unwrap()].into())
            .without("action")
    };
    let folder = tempfile::tempdir().unwrap();
    learn(&named(Table::training()).read_with("action = 'key'\nobservations = ['x', 'y']").unwrap())
        .save(&folder)
        .unwrap();
    let (team, test) = (Team::load(&folder, &Device::flex()).unwrap(), named(Table::test()));
    let reversed = Table(test.0.iter().map(|row| row.iter().rev().cloned().collect()).collect());
    let [plain, reversed] = [test, reversed].map(|table| table.read_with(&team.columns().to_toml()).unwrap());
    assert!(accuracy(&team, &reversed) > 0.9 && decoded(&team, &plain) == decoded(&team, &reversed));
    assert_fails(
        dtil::eval::score(&team, &named(Table::test()).without("y").read_with("action = 'key'").unwrap()),
        &["`y`", "missing"],
    );
}

#[test]
fn both_formats_keep_parts_gaps_turns_times_and_roles() {
    let (demos, folder) =
        (Demonstrations::load(crate::stored::path("demos-v2.csv")).unwrap(), tempfile::tempdir().unwrap());
    let (episode, ann) = (demos.episode(0), demos.episode(0).agent(0));
    assert_eq!(
        [0, 1, 2].map(|step| ann.action(step)),
        [Action::MultiDiscrete(vec![1, 0]), Action::Absent, Action::Unknown]
    );
    assert!(ann.is_waiting(1) && ann.observation(2)[1].is_nan());
    assert_eq!((episode.time(1), demos.spaces()[1].role.as_deref()), ("0.50".into(), Some("black")));
    let again = |demos: &Demonstrations, name: &str| {
        demos.save(folder.path().join(name)).map(|()| folder.path().join(name)).unwrap()
    };
    let texts = [again(&demos, "a.npz"), again(&demos, "a.csv"), crate::stored::path("demos-v2.npz")]
        .map(|path| fs::read_to_string(again(&Demonstrations::load(path).unwrap(), "b.csv")).unwrap());
    assert!(
        texts.iter().all(|text| *text == fs::read_to_string(folder.path().join("a.csv")).unwrap()),
        "{texts:?}"
    );
}
