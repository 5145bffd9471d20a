use std::io::{Cursor, Write};

use dtil::demos::Format;
use dtil::domains::Domain;
use dtil::{Action, Decision, Demonstrations, Environment, Observation, Recorder, Step};
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[test]
fn both_formats_keep_everything() {
    let folder = tempfile::tempdir().unwrap();
    let again = |demos: &Demonstrations, name: &str| {
        demos
            .save(folder.path().join(name))
            .and_then(|()| Demonstrations::load(folder.path().join(name)))
            .unwrap()
    };
    let recorded = [
        Cue::discrete().demos(3, 0),
        Domain::MultiJobs2.demonstrations(3, 0).unwrap(),
        crate::csv::read(crate::csv::CLEAN).unwrap(),
    ];
    for demos in recorded {
        let (npz, csv) = (again(&demos, "team.npz"), again(&demos, "team.csv"));
        assert!(npz == csv && npz.digest() == demos.digest());
        assert_eq!(
            (npz.episode(0).name(), npz.episode(0).agent(0).reward(1)),
            (demos.episode(0).name(), demos.episode(0).agent(0).reward(1))
        );
    }
}

#[test]
fn a_header_that_claims_too_much_is_refused() {
    for (shape, words) in
        [("(100000000,)", "claims 800000000 bytes"), ("(99999999999, 99999999999)", "limit")]
    {
        let header = format!("{{'descr': '<i8', 'fortran_order': False, 'shape': {shape}, }}");
        let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
        archive.start_file("episode_lengths.npy", zip::write::SimpleFileOptions::default()).unwrap();
        archive
            .write_all(&[b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes()].concat())
            .unwrap();
        assert_fails(
            Demonstrations::from_bytes(archive.finish().unwrap().get_ref(), Format::Npz),
            &["episode_lengths", words],
        );
    }
}

#[test]
fn a_pickle_that_names_anything_else_is_refused() {
    assert_fails(
        Demonstrations::from_bytes(b"\x80\x02cdatetime\ndate\n)R.", Format::Pickle),
        &["datetime.date", "refused"],
    );
}

#[test]
fn mangled_files_are_refused_or_valid() {
    let mut rng = rand_pcg::Pcg32::seed_from_u64(0);
    for (name, format) in
        [("demos-v1.npz", Format::Npz), ("demos.csv", Format::Csv), ("demos.pkl", Format::Pickle)]
    {
        let (whole, mut refused) = (std::fs::read(crate::stored::path(name)).unwrap(), 0);
        for _ in 0..2000 {
            let mut bytes = whole.clone();
            (0..3).for_each(|_| {
                bytes[rng.random_range(0..whole.len())] = whole[rng.random_range(0..whole.len())]
            });
            match Demonstrations::from_bytes(&bytes, format) {
                Ok(demos) => assert!(demos.summary().steps > 0),
                Err(_) => refused += 1,
            }
        }
        assert!((1..2000).contains(&refused), "{name}: {refused}");
    }
}

#[test]
fn a_refused_step_loses_nothing() {
    let mut recorder = Recorder::new(Cue::discrete().spaces()).unwrap();
    let seen = [Observation::new([0.0; 2]), Observation::new([0.0; 3]).with_mask([true, false, true])];
    let mut step =
        |action| recorder.step(&seen, &vec![Decision::new(Action::Discrete(action)); 2], &Step::new(vec![]));
    step(0).unwrap();
    assert_fails(step(1), &["episode 0", "step 1", "agent 1", "unavailable"]);
    step(2).unwrap();
    let demos = recorder.finish().unwrap();
    assert_eq!((demos.step_count(), demos.episode(0).agent(0).action(1)), (2, Action::Discrete(2)));
    assert!(demos.summary().warnings.iter().any(|warning| warning.contains("actions 1 are never taken")));
}

#[test]
#[ignore = "needs the reference data"]
fn the_authors_pickles_and_csv_equal_their_npz() {
    for (file, domain, episodes) in [
        ("flood.first2.pkl", "flood", 2),
        ("terran.first2.pkl", "terran", 2),
        ("flood.first3.csv", "flood", 3),
    ] {
        let npz = Demonstrations::load(reference_data(&format!("{domain}.train.npz")))
            .unwrap()
            .first_episodes(episodes)
            .unwrap();
        assert!(Demonstrations::load(reference_data(file)).unwrap() == npz, "{file}");
    }
}
