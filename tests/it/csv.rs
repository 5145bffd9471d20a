use dtil::demos::Format;
use dtil::experiment::Algorithm;
use dtil::{Action, Columns, Demonstrations, Device, Result, Team, Trainer, eval};

use crate::support::*;

pub const CLEAN: &str = "\
episode,step,agent,obs_0,obs_1,action,action_0,subtask,terminated
monday,1,médic,0.5,1,2,,treat,0
monday,1,=drone,-1.25,,,0.75,,0
monday,2,médic,1500.5,0,3,,walk,1
monday,3,médic,2,0,,,,
@night,0,médic,0.25,1,2,,walk,0
@night,0,=drone,3,,,-0.5,+scan,0
";

pub fn read(text: impl AsRef<[u8]>) -> Result<Demonstrations> {
    Demonstrations::from_bytes(text.as_ref(), Format::Csv)
}

#[test]
fn the_clean_file_means_what_it_says() {
    let demos = read(CLEAN).unwrap();
    let (monday, medic) = (demos.episode(0), demos.episode(0).agent(0));
    assert_eq!(
        (monday.name(), monday.len(), monday.step_number(0), monday.terminated()),
        ("monday".into(), 2, 1, true)
    );
    assert_eq!(
        (medic.observation(1), medic.action(1), medic.final_observation()),
        (&[1500.5, 0.0][..], Action::Discrete(3), Some(&[2.0, 0.0][..]))
    );
    assert_eq!(demos.subtask_names(0)[medic.subtask(1).unwrap()], "walk");
    assert_eq!(
        [0, 1].map(|step| monday.agent(1).action(step)),
        [Action::Continuous(vec![0.75]), Action::Absent]
    );
}

#[test]
fn files_as_people_save_them_read_the_same() {
    let each_line = |change: &dyn Fn(usize, &str) -> String| {
        CLEAN.lines().enumerate().map(|(index, line)| change(index, line) + "\n").collect::<String>()
    };
    let european = CLEAN.replace(',', ";").replace('.', ",");
    let mut shuffled: Vec<&str> = CLEAN.lines().collect();
    shuffled.swap(3, 6);
    let texts = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        format!("sep=;\n{european}"),
        european.replace("1500,5", "1.500,5"),
        CLEAN.replace("1500.5", "\"1,500.5\""),
        format!(
            "Exported, with care\n\n{}\n,,,\n# the end\n",
            CLEAN.replace("obs_0", " OBS 0").replace("step", "Step")
        ),
        format!("\"An unclosed title\n{CLEAN}"),
        CLEAN.replace(",2,,", ",2.0,NA,").replace(",0\n", ",FALSE\n").replace("walk,1", "walk,True"),
        each_line(&|index, line| {
            format!("{},{line},note", if index == 0 { String::new() } else { index.to_string() })
        }),
        each_line(&|index, line| if index == 0 { line.into() } else { format!("\"{index}\",{line}") }),
        shuffled.join("\n"),
    ];
    let encoded = [
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.chars().map(|letter| letter as u8).collect::<Vec<u8>>(),
    ];
    for bytes in texts.into_iter().map(String::into_bytes).chain(encoded) {
        assert_eq!(read(&bytes).unwrap(), read(CLEAN).unwrap(), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn an_agent_with_a_single_row_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved.csv");
    let columns = Columns::from_toml("movement = ['x', 'y']").unwrap();
    for bob in ["5.5,3", "5.5,"] {
        let table = format!("frame,agent,x,y\n0,ann,0.5,1\n1,ann,0.75,2\n1,bob,{bob}\n");
        let demos = Demonstrations::from_bytes_with(table.as_bytes(), Format::Csv, &columns).unwrap();
        demos.save(&path).unwrap();
        let again = Demonstrations::load(&path).unwrap();
        assert_eq!(
            (again.digest(), again.spaces()[1].to_string()),
            (demos.digest(), demos.spaces()[1].to_string())
        );
    }
    // The column of a `?` tells the kind of action, unless known values do.
    let demos =
        read("episode,step,agent,obs_0,action,action_0\n0,0,a,1,?,\n0,0,b,1,?,?\n0,1,b,1,,0.5\n").unwrap();
    assert_eq!([0, 1].map(|agent| demos.spaces()[agent].actions.choices()), [Some(1), None]);
}

#[test]
fn a_row_of_question_marks_widens_no_space() {
    let table = |gap: &str| {
        let rows = format!("0,0,a,1,,0.1,\n0,0,b,1,1,0.1,0.2\n0,1,a,2,{gap},?,{gap}\n0,1,b,2,2,0.3,0.4\n");
        read(format!("episode,step,agent,obs_0,obs_1,action_0,action_1\n{rows}")).unwrap()
    };
    let space = &table("?").spaces()[0];
    assert_eq!((space.observation_width, space.actions.width()), (1, 1));
    assert_eq!(table("?").digest(), table("").digest());
}

#[test]
fn names_that_look_alike_get_a_warning() {
    assert!(read(CLEAN).unwrap().notes().is_empty());
    for (old, new) in [("monday,1,m", "MONDAY.,1,m"), ("0,médic", "0,me\u{301}dic")] {
        assert!(read(CLEAN.replace(old, new)).unwrap().notes()[0].contains("look alike"));
    }
}

#[test]
fn a_fault_is_named_with_its_place() {
    let cases: [(&str, &str, &[&str]); 7] = [
        ("1500.5", "oops", &["line 4", "episode monday", "step 2", "agent médic", "obs_0", "oops"]),
        ("1500.5", "inf", &["line 4", "finite"]),
        ("1500.5", "\"1,5\"", &["line 4", "decimal mark"]),
        ("1500.5", "1500,5", &["line 4", "10 cells"]),
        ("monday,2", "monday,1", &["repeats", "line 2"]),
        ("0,3,,walk", "0,2.5,,walk", &["step 2", "whole number"]),
        ("episode,", "epsiode,", &["`episode` is missing", "epsiode"]),
    ];
    cases.into_iter().for_each(|(old, new, words)| assert_fails(read(CLEAN.replace(old, new)), words));
    assert_fails(read("episode;step;agent;obs_0;action\n0;0;0;1,234;1\n"), &["ambiguous"]);
    assert_fails(
        read("episode,step,agent,obs_0,action,mask_0,mask_1\n0,0,0,1,0,1,1\n0,1,0,1,1,1,0\n"),
        &["step 1", "unavailable"],
    );
}

#[test]
fn names_survive_training_saving_and_decoding_and_stay_text() {
    let (demos, folder) = (read(CLEAN).unwrap(), tempfile::tempdir().unwrap());
    Trainer::new(learner(Algorithm::Hbc, &demos, 0)).run().unwrap().save(&folder).unwrap();
    // This file has the agents in another order, and only the second of the medic's subtasks.
    let other = read("episode,step,agent,obs_0,obs_1,action,action_0,subtask\n@x,7,=drone,3,,,1,\n@x,7,médic,0,1,2,,walk\n").unwrap();
    let mut text = Vec::new();
    eval::decode(&Team::load(&folder, &Device::flex()).unwrap(), &other)
        .unwrap()
        .write_csv(&mut text)
        .unwrap();
    assert_eq!(
        String::from_utf8(text).unwrap(),
        "episode,step,agent,subtask,probability\n'@x,7,médic,walk,1.000000\n'@x,7,'=drone,'+scan,1.000000\n"
    );
}
