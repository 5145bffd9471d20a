//! Files of labels as BORIS, ELAN and people write them.

use std::fs;

use dtil::{Columns, Demonstrations, Result};

use crate::patrol::{assert_says, read};
use crate::support::*;
use crate::times::{MOVES, labelled_span, timed};

const BORIS: &str = "Observation id\tSource\tTime offset (s)\tMedia duration (s)\tFPS\ttime\tSubject\tBehavior\tModifier #1\tBehavior type\tTime\tMedia file name\n";

/// Two agents, in a table with its owner's names.
fn pair(keys: &str, files: &[&[u8]]) -> Result<Demonstrations> {
    let rows: String =
        (0..400).map(|row| format!("monday,{},{},{row}\n", row / 2, ["ann", "bob"][row % 2])).collect();
    let keys = format!("episode = 'day'\nagent = 'vole'\n{MOVES}{keys}");
    read(&format!("day,frame,vole,x\n{rows}"), &keys)?.with_label_bytes(files.iter().copied())
}

/// The first letter of an agent's label at each of the first steps.
fn letters(demos: &Demonstrations, agent: usize, steps: usize) -> String {
    let letter = |label: usize| demos.subtask_names(agent)[label].chars().next().unwrap();
    (0..steps).map(|step| demos.episode(0).agent(agent).subtask(step).map_or('-', letter)).collect()
}

#[test]
fn boris_rounding_and_offset_lose_no_frame_at_any_rate() {
    for (rate, offset) in [(30.0, 0.0), (29.97, 2.0), (60.0, -1.5), (25.0, 100.25)] {
        let start = |bout: usize| (7.0 * bout as f64 / rate * 1000.0_f64).round() / 1000.0 + offset;
        let event = |bout: usize, kind: &str, time: f64| {
            format!(
                "monday\t\t{offset}\t9\t{rate}\t10\tann\t{}\t\t{kind}\t{time:.3}\t\n",
                ["a", "b"][bout % 2]
            )
        };
        let bouts = (0..25)
            .map(|bout| event(bout, "START", start(bout)) + &event(bout, "STOP", start(bout + 1) - 0.001));
        let demos = pair("", &[(BORIS.to_owned() + &bouts.collect::<String>()).as_bytes()]).unwrap();
        assert_eq!(letters(&demos, 0, 176), "aaaaaaabbbbbbb".repeat(12) + "aaaaaaa-", "{rate}");
    }
}

#[test]
fn each_bout_goes_to_its_video() {
    let event = |kind: &str, time: f64, video: &str| {
        format!(
            "obs\tplayer #1:a/v1.mp4;a/v2.mp4;a/v3.mp4\t0\t5;7;5\t10;10;20\t\t0\tgroom\t\t{kind}\t{time}\t{video}.mp4\n"
        )
    };
    let events = [("START", 4.0, "v1"), ("STOP", 6.0, "v2"), ("START", 13.0, "v3"), ("STOP", 14.0, "v3")];
    let labels = BORIS.to_owned() + &events.map(|(kind, time, video)| event(kind, time, video)).concat();
    let folder = tempfile::tempdir().unwrap();
    for video in ["v1DLC_resnet", "v2", "v3"] {
        fs::write(folder.path().join(format!("{video}.csv")), timed("frame", 50, |step| step.to_string()))
            .unwrap();
    }
    let demos = Demonstrations::load_with(&folder, &Columns::from_toml(MOVES).unwrap()).unwrap();
    let labelled = demos.clone().with_label_bytes([labels.as_bytes()]).unwrap();
    let steps = |own: dtil::demos::Episode<'_>| {
        (0..50).filter(|&step| own.agent(0).subtask(step).is_some()).collect()
    };
    let expected: [Vec<usize>; 3] = [(40..50).collect(), (0..=10).collect(), (20..=40).collect()];
    assert_eq!(labelled.episodes().map(steps).collect::<Vec<Vec<usize>>>(), expected);
    assert_fails(
        demos.with_label_bytes([labels.replace("5;7;5", "NA").as_bytes()]),
        &["run on across its videos"],
    );
}

#[test]
fn points_modifiers_subjects_and_rates_each_get_a_note() {
    let labels = "Subject,Behavior,Modifiers,Behavior type,FPS,Start (s),Stop (s)\nNo focal subject,a,fast,STATE,25,0.1,0.3\nann,squeak,,POINT,25,0.2,0.2\n";
    let demos = pair("rate = 10", &[labels.as_bytes()]).unwrap();
    assert_eq!([0, 1].map(|agent| letters(&demos, agent, 5)), ["-aaa-"; 2]);
    for words in
        [&["POINT", "`squeak`"][..], &["ignored `Modifiers`"], &["No focal subject"], &["25", "`rate` is 10"]]
    {
        assert_says(demos.notes(), words);
    }
}

#[test]
fn overlaps_are_settled_by_order_by_rank_or_by_agreement() {
    let file = |rows: &str| format!("agent,start,end,subtask\n{rows}").into_bytes();
    assert_eq!(letters(&pair("", &[&file("ann,0,2,a\nann,2,4,b\n")]).unwrap(), 0, 6), "aabbb-");
    let nested = file("ann,0,5,a\nann,2,3,b\nann,1,1,c\n");
    assert_fails(pair("", &[&nested]), &["line 4", "line 2", "`behaviours`"]);
    let ranked = pair("behaviours = ['b', 'a']", &[&nested]).unwrap();
    assert_eq!(letters(&ranked, 0, 7), "aabbaa-");
    assert_says(ranked.notes(), &["left out", "`c`"]);

    let both =
        pair("unmarked = 'o'", &[&file("ann,0,3,a\nann,4,7,b\n"), &file("ann,0,4,a\nann,5,8,b\n")]).unwrap();
    assert_eq!(letters(&both, 0, 10), "aaaa-bbbbo");
    assert_says(both.notes(), &["agree on 7 of the 8"]);
}

#[test]
fn columns_are_known_by_the_tables_names_or_by_their_values_and_the_rest_are_listed() {
    for header in ["day,vole,start,end,behaviour,who", "date,mouse,Start frame,End frame,label,who"] {
        let demos = pair("", &[format!("{header}\nmonday,bob,1,2,a,Eve\n").as_bytes()]).unwrap();
        assert_eq!([0, 1].map(|agent| letters(&demos, agent, 4)), ["----", "-aa-"], "{header}");
        assert_says(demos.notes(), &["ignored", "`who`"]);
    }
    assert_says(pair("", &[b"start,end,subtask\n0,1,Walk\n2,3,walk\n"]).unwrap().notes(), &["look alike"]);
}

#[test]
fn labels_that_are_meant_for_another_episode_or_agent_stay_off_this_one() {
    let file = |day: &str, row: &str| format!("episode,start,end,subtask\n{day},{row}\n").into_bytes();
    let demos = pair("", &[&file("monday", "0,1,a"), &file("tuesday", "2,3,b")]).unwrap();
    assert_eq!(letters(&demos, 0, 4), "aa--");
    assert_says(demos.notes(), &["no episode `tuesday`"]);
    assert_fails(pair("", &[&file("friday", "0,1,a"), &file("tuesday", "2,3,b")]), &["no label can be used"]);
    assert_says(pair("", &[&file("friday", "0,1,a")]).unwrap().notes(), &["`friday`", "only one"]);

    let days = b"ann\t\t0.0\t0.1\t0.1\t1\tmonday.eaf\nann\t\t0.2\t0.3\t0.1\t0\ttuesday.eaf\n";
    let demos = pair("rate = 10", &[days]).unwrap();
    assert_eq!((labelled_span(&demos), demos.episode(0).agent(0).subtask(0)), ([0, 1], Some(1)));

    let demos = pair("", &[b"mouse,start,end,subtask\nann,0,1,a\nbbo,2,3,b\nann,2,3,-1\n"]).unwrap();
    assert_eq!([0, 1].map(|agent| letters(&demos, agent, 4)), ["aa--", "----"]);
    assert_says(demos.notes(), &["no agent `bbo`"]);
}

#[test]
fn a_recordings_own_names_are_not_taken_for_those_of_elan_or_boris() {
    let rows = |episode: &str, agent: &str| -> String {
        (0..3).map(|step| format!("{episode},{step},{agent},{step}\n")).collect()
    };
    let table =
        ["x.eaf", "x"].map(|episode| rows(episode, "No focal subject") + &rows(episode, "bob")).concat();
    let demos = read(&format!("episode,frame,agent,x\n{table}"), MOVES).unwrap();
    let by_hand = "episode,agent,start,end,subtask\nx.eaf,No focal subject,0,1,a\n";
    let from_page =
        "episode,agent,start,end,subtask,probability,checked\nx.eaf,No focal subject,0,1,a,0.9,yes\n";
    for labels in [by_hand, from_page] {
        let labelled = demos.clone().with_label_bytes([labels.as_bytes()]).unwrap();
        assert_eq!([0, 1].map(|agent| letters(&labelled, agent, 3)), ["aa-", "---"]);
    }
    assert_fails(pair("", &[from_page.as_bytes()]), &["no agent `No focal subject`"]);
}

#[test]
fn a_start_is_paired_with_the_end_in_its_own_unit() {
    let both = pair("rate = 10", &[b"start_s,start_frame,end_frame,end_s,subtask\n0.4,4,8,0.8,a\n"]);
    assert_eq!(labelled_span(&both.unwrap()), [4, 8]);
    assert_fails(
        pair("rate = 10", &[b"start_s,end_ms,subtask\n0.4,800,a\n"]),
        &["`end_ms`", "different units"],
    );
}

#[test]
fn an_older_export_of_several_videos_is_refused_wherever_its_events_lie() {
    let table =
        read("video,frame,x\none,0,0\none,1,1\ntwo,0,0\ntwo,1,1\n", &format!("episode = 'video'\n{MOVES}"));
    let export = "Observation id,o\nPlayer #1,one.mp4\nPlayer #1,two.mp4\nTime,Media file path,FPS,Subject,Behavior,Status\n\
                  0,two.mp4,1,,a,START\n3,two.mp4,1,,a,STOP\n";
    assert_fails(table.unwrap().with_label_bytes([export.as_bytes()]), &["run on across its videos"]);
}

#[test]
fn behaviours_names_the_tables_own_labels_that_it_leaves_out() {
    let demos = read("x,label\n0,a\n1,b\n2,a\n", &format!("{MOVES}behaviours = ['a']")).unwrap();
    assert_eq!(letters(&demos, 0, 3), "a-a");
    assert_says(demos.notes(), &["`b`", "`behaviours`"]);
}

#[test]
fn elan_is_read_in_each_of_its_notations() {
    for row in [
        "ann\t\t0.4\t0.8\t0.4\tlook up",
        "gaze\tann\t00:00:00.400\t0.4\t00:00:00.800\t0.8\t00:00:00.400\t0.4\tlook up",
        "ann\t400\t800\tlook up",
        "ann\t7\t400\t800\t400\tlook up",
    ] {
        let demos = pair("rate = 10", &[format!("{row}\n").as_bytes()]).unwrap();
        assert_eq!((labelled_span(&demos), letters(&demos, 1, 9)), ([4, 8], "-".repeat(9)), "{row}");
        assert_eq!(demos.subtask_names(0), ["look up"]);
    }
}

#[test]
fn names_in_other_code_pages_are_read_and_the_guess_is_said() {
    let cases: [(&[u8], &str, &str); 3] = [
        (b"\xef\xee\xe8\xf1\xea \xea\xee\xf0\xec\xe0", "поиск корма", "windows-1251"),
        (b"\xd1\xb0\xd5\xd2\xca\xb3\xce\xef", "寻找食物", "GBK"),
        (b"\x96\xd1\x82\xc3\x82\xad\x82\xeb\x82\xa2", "毛づくろい", "Shift_JIS"),
    ];
    for (bytes, name, encoding) in cases {
        let labelled = pair("", &[&[b"start,end,subtask\n0,1,", bytes, b"\n"].concat()]).unwrap();
        let table = [b"x,action,label\n0,1,", bytes, b"\n"].concat();
        for demos in [labelled, Demonstrations::from_bytes(&table, dtil::demos::Format::Csv).unwrap()] {
            assert_eq!(demos.subtask_names(0), [name]);
            assert_says(demos.notes(), &[encoding, name]);
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_reference_labels_land_on_their_true_steps() {
    let path = |name: &str| reference_data(&format!("faults/voles/{name}"));
    let load = |name: &str| {
        Demonstrations::load_with(path(name), &Columns::load(path("rate.toml")).unwrap()).unwrap()
    };
    let truth = load("clean.train.csv");
    for name in ["labels", "boris-offset", "boris-points", "labels-subject-header", "labels-touching"] {
        assert_eq!(
            load("tracks.csv").with_labels([path(&format!("{name}.csv"))]).unwrap().digest(),
            truth.digest(),
            "{name}"
        );
    }
    assert_eq!(
        letters(&load("tracks.csv").with_labels([path("elan.txt")]).unwrap(), 1, 350),
        letters(&truth, 1, 350)
    );
}
