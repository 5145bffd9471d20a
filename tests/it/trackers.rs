//! Trackers' files: lost points, well-known layouts, and recordings that span several files.

use std::fs;

use dtil::live::Row;
use dtil::{Action, Columns, Demonstrations, Result};

use crate::patrol::*;
use crate::support::*;
use crate::voles::{COLUMNS, tracks};

fn rows(header: &str, count: usize, row: impl Fn(usize, f64) -> String) -> String {
    (0..count).fold(format!("{header}\n"), |text, step| {
        text + &row(step, 50.0 + 40.0 * (step as f64 / 9.0).sin()) + "\n"
    })
}

/// The columns that are guessed for a folder of files, and what they read.
fn guessed(files: &[(&str, String)]) -> (Columns, Result<Demonstrations>) {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let columns = Columns::from_toml(&Columns::guess(&folder).unwrap().0.to_toml()).unwrap();
    (columns.clone(), Demonstrations::load_with(&folder, &columns))
}

#[test]
fn a_guess_finds_each_video_and_animal() {
    let names = |files: &[(&str, String)]| {
        let demos = guessed(files).1.unwrap();
        let agents = demos.spaces().into_iter().map(|space| space.name.unwrap_or("unnamed".into()));
        demos.episodes().map(|episode| episode.name()).chain(agents).collect::<Vec<_>>().join(" ")
    };
    let fish =
        rows("frame,X#wcentroid (cm),Y#wcentroid (cm)", 30, |step, x| format!("{step},{x},{}", x / 2.0));
    let files = ["a_fish0.csv", "a_fish1.csv", "b_fish0.csv", "README.txt"].map(|name| (name, fish.clone()));
    assert_eq!(names(&files), "a b fish0 fish1");

    let tags = rows("timestamp,location-long,location-lat,tag-local-identifier", 30, |step, x| {
        format!("2020-01-01 00:{:02}:0{},{x},47.5,{}", step / 2, step % 2, ["A", "B"][step % 2])
    });
    let animals = (tags.replace("tag-local", "individual-local-identifier,tag-local"))
        .replace(",A", ",ann,A")
        .replace(",B", ",bob,B");
    assert_eq!(names(&[("tags.csv", tags)]), "tags A B");
    assert_eq!(names(&[("tags.csv", animals)]), "tags ann bob");

    let alone = "scorer,d,d,d\nindividuals,ann,ann,ann\nbodyparts,nose,nose,nose\ncoords,x,y,likelihood";
    assert_eq!(
        names(&[("one.csv", rows(alone, 30, |step, x| format!("{step},{x},{x},0.9")))]),
        "one unnamed"
    );
    let two = "scorer,d,d,d,d,d,d\nindividuals,a,a,a,b,b,b\nbodyparts,n,n,n,n,n,n\ncoords,x,y,likelihood,x,y,likelihood";
    let (columns, _) = guessed(&[("two.csv", rows(two, 30, |step, x| format!("{step},,,,{x},{x},0.9")))]);
    assert!(columns.min_likelihood.is_some());
}

#[test]
fn a_lost_point_is_missing_once_the_key_in_the_warning_is_added() {
    let cases = [
        ("0,0,0.9", "missing = [0]"),
        ("400,900,0.1", "min_likelihood = 0.6"),
        ("inf,inf,0.9", "missing = [inf]"),
    ];
    for (lost, key) in cases {
        let row = |step: usize, x: f64| match step % 20 {
            5 => format!("{step},{lost},0"),
            _ => format!("{step},{x:.2},{},0.95,0", 100 * (step / 59)),
        };
        let (text, keys) = (
            rows("frame,nose_x,nose_y,nose_likelihood,speed", 59, row),
            "observations = ['nose', 'speed']\nmovement = 'nose'\n",
        );
        match read(&text, keys) {
            Ok(demos) => assert_says(demos.notes(), &[key]),
            refused => assert_fails(refused, &["line 7", key]),
        }
        let demos = read(&text, &format!("{keys}{key}")).unwrap();
        let own = demos.episode(0).agent(0);
        let missing =
            |step: usize| own.observation(step).iter().map(|value| value.is_nan()).collect::<Vec<_>>();
        assert_eq!([missing(4), missing(5)], [[false; 3], [true, true, false]], "{key}");
        assert!(own.steps().count() == 59 && !demos.notes().concat().contains("add `"));
    }
}

#[test]
fn a_model_remembers_what_is_lost_in_files_and_in_live_rows() {
    let lossy = |table: Table| table.moved(|row| row[1].ends_with("5000"), |_| -1.0);
    let team = learn(&lossy(tracks(6, 0)).read_with(&format!("{COLUMNS}missing = [-1, inf]")).unwrap());
    let [manifest, weights] = team.to_bytes().unwrap();
    let team = dtil::Team::from_bytes(&manifest, &weights, &dtil::Device::flex()).unwrap();
    let test = lossy(tracks(3, 1)).read_with(&team.columns().to_toml()).unwrap();
    assert!(accuracy(&team, &test) > 0.9 && test.summary().labelled_steps == 1800);
    let seen = |x: f64| team.observe(&[Row::new("a").number("x", x).number("y", -1.0)]).unwrap()[0].values[1];
    assert!(seen(-1.0).is_nan() && seen(f64::INFINITY).is_nan() && seen(3.0) == -1.0);
}

#[test]
fn each_known_tool_is_guessed_rightly() {
    let deeplabcut = "scorer,n,n,n,n,n,n\nbodyparts,corner,corner,corner,neck,neck,neck\ncoords,x,y,likelihood,x,y,likelihood";
    let sleap = "track,frame_idx,instance.score,head.x,head.y,head.score";
    let trex = "frame,SPEED (cm/s),X#wcentroid (cm),Y#wcentroid (cm),frame,time";
    let movebank = "timestamp,location-long,location-lat,eobs:type-of-fix,individual-local-identifier";
    let cases = [
        (rows(deeplabcut, 40, |step, x| format!("{step},9.{step},7.5,0.99,{x},{x},0.98")), "neck_x", 1),
        (rows(sleap, 40, |step, x| format!("t{},{},0.9,{x},{x},0.8", step % 2, step / 2)), "head.x", 2),
        (rows(sleap, 40, |step, x| format!(",{step},0.9,{x},{x},0.8")), "head.x", 1),
        (rows("seconds,x1,y1,x2,y2", 40, |step, x| format!("{}.5,{x},{x},{x},1.5", step)), "x", 2),
        (
            rows(trex, 40, |step, x| format!("{step}.000,{x},{x},{x},{step}.000,{step}.5")),
            "X#wcentroid (cm)",
            1,
        ),
        (
            rows(movebank, 40, |step, x| {
                format!("2009-02-11 00:{step:02}:01.000,{x},42.5,{},Leroy", step % 3)
            }),
            "location-long",
            1,
        ),
        (
            rows("id,stamp,mood,depth", 40, |step, x| {
                format!("7,{step}.25,{},{x}", ["up", "down"][step % 2])
            }),
            "depth",
            1,
        ),
        (rows("", 40, |step, x| format!("{}\t{}.0\t{x}\t{x}", step / 2, step % 2)), "x", 2),
    ];
    for (text, moved, agents) in cases {
        let (columns, demos) = guessed(&[("a.csv", text)]);
        assert_eq!(
            (&columns.movement[0][..], demos.unwrap().agent_count()),
            (moved, agents),
            "{}",
            columns.to_toml()
        );
        assert!(
            !columns.observations.concat().contains("corner")
                && !columns.observations.concat().contains("score")
        );
    }
}

#[test]
fn a_file_with_no_header_loses_no_row_and_a_damaged_line_is_named() {
    let text = "780\t1.0\t8.46\t3.59\n790\t1.0\t9.57\t3.79\n800\t1.0\t10.67\t3.99\n";
    let keys = "names = ['frame', 'agent', 'x', 'y']\nmovement = ['x', 'y']";
    assert_fails(read(text, "movement = ['x', 'y']"), &["no header", "`names`"]);
    assert_eq!(read(text, keys).unwrap().step_count(), 3);
    assert_fails(
        guessed(&[("a.txt", format!("{text}810\t1.0\t8.9\t888.42\t7.42\n"))]).1,
        &["line 4", "5 cells"],
    );

    let ball = rows("frame,player,x,y", 30, |row, x| {
        if row % 3 == 2 { format!("{},ball,,", row / 3) } else { format!("{},{},{x},1", row / 3, row % 3) }
    });
    assert_eq!(read(&ball, "agent = 'player'\nmovement = ['x', 'y']").unwrap().step_count(), 10);
}

#[test]
fn one_recording_may_have_a_file_for_each_team_or_sensor() {
    let team = |player: usize| {
        rows(&format!("Period,Frame,Player{player},,Player1{player},,Ball,"), 30, |step, x| {
            format!("1,{step},{x},{player},{x},2,0.5,{x}")
        })
    };
    let demos = guessed(&[("home.csv", team(1)), ("away.csv", team(2))]).1.unwrap();
    assert_eq!((demos.episode_count(), demos.agent_count()), (1, 5));

    let gps =
        rows("time,x,y", 20, |step, _| format!("{:.3},{}.5,1.5", step as f64 / 2.0 + 0.013, step * step));
    let imu = rows("time,shake", 100, |step, x| format!("{:.1},{x}", step as f64 / 10.0));
    let demos = guessed(&[("gps.csv", gps), ("imu.csv", imu)]).1.unwrap();
    let own = demos.episode(0).agent(0);
    assert_eq!((demos.step_count(), own.time(10), own.observation(10)[0]), (100, "1.0".into(), 4.5));
    assert!((10..15).all(|step| own.action(step) == Action::Continuous(vec![1.0, 0.0])));
}

#[test]
fn many_short_lived_ids_are_read_and_summed_up() {
    let text = rows("frame,agent,x", 2400, |step, x| format!("{step},t{},{x}", step / 2));
    let summary = read(&text, "movement = 'x'").unwrap().summary();
    assert!(summary.agents == 1200 && summary.to_string().lines().count() < 12, "{summary}");
}

#[test]
fn a_step_across_the_date_line_is_short() {
    let demos = read("lon,lat\n179.75,10\n-179.75,10\n", "movement = ['lon', 'lat']").unwrap();
    assert_eq!(demos.episode(0).agent(0).action(0), Action::Continuous(vec![0.5, 0.0]));
}

#[test]
fn a_file_of_another_kind_is_named_for_what_it_is() {
    let kinds: [(&[u8], &str); 4] = [
        (b"\xef\xbb\xbf<?xml version=\"1.0\"?>\n<a/>", "XML"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"{\n  \"project_name\": 1}", "JSON"),
        (b"\0\0\0 ftypisom", "video"),
    ];
    for (bytes, kind) in kinds {
        assert_fails(Demonstrations::from_bytes(bytes, dtil::demos::Format::Csv), &[kind]);
    }
}

#[cfg(feature = "cli")]
#[test]
#[ignore = "needs the reference data"]
fn the_reference_tables_are_read_by_their_guesses() {
    let cases = [
        ("tables/lerobot", [4, 1, 26]),
        ("tables/movebank-leroy.csv.gz", [1, 1, 2]),
        ("tables/idtrackerai-trajectories.csv", [1, 8, 2]),
        ("tables/trex-beetle.csv", [1, 1, 4]),
        ("tables/sleap-three-mice.analysis.h5", [1, 3, 2]),
        ("tables/maze-deeplabcut.csv", [1, 1, 26]),
        ("tables/mice-deeplabcut.csv", [1, 2, 14]),
        ("faults/times/home-and-away", [1, 5, 2]),
        ("faults/voles/two-sensors", [5, 2, 3]),
    ];
    for (name, expected) in cases {
        let path = reference_data(name);
        let demos = Demonstrations::load_with(&path, &Columns::guess(&path).unwrap().0).unwrap();
        assert_eq!(
            [demos.episode_count(), demos.agent_count(), demos.spaces()[0].observation_width],
            expected,
            "{name}"
        );
    }
}
