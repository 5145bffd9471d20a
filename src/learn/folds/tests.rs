use std::collections::BTreeSet;

use rand::RngExt;

use super::*;
use crate::learn::testing::corpus_of;
use crate::random::{self, Stream};

/// Rows of (recording, time, agent, label) for two agents, with random gaps in time, absences and runs of labels.
fn random_rows(seed: u64) -> Vec<(usize, usize, usize, Option<usize>)> {
    let rng = &mut random::generator(seed, Stream::Probe, 0);
    let [gaps, absences, starts, stops] = [(); 4].map(|()| [0.0, 0.003, 0.05, 0.5][rng.random_range(0..4)]);
    let mut rows = Vec::new();
    let mut label = None;
    for recording in 0..rng.random_range(1..7) {
        let mut time = 0;
        for _ in 0..[1, 2, 30, 700][rng.random_range(0..4)] {
            time += if rng.random_bool(gaps / 4.0) { 1000 } else { 1 };
            for agent in 0..2 {
                if rng.random_bool(if label.is_some() { stops } else { starts }) {
                    label = label.xor(Some(rng.random_range(0..3)));
                }
                if agent == 0 || !rng.random_bool(absences) {
                    rows.push((recording, time, agent, label));
                }
            }
        }
    }
    rows
}

fn entries(stretches: &[Stretch]) -> Vec<usize> {
    stretches.iter().flat_map(|stretch| stretch.entries.clone()).collect()
}

fn assert_valid(corpus: &Corpus, folds: &Folds) {
    let labelled = |entries: Vec<usize>| {
        entries.into_iter().filter(|&entry| corpus.entries[entry].label().is_some()).collect::<Vec<_>>()
    };
    assert!(entries(&folds.pieces).into_iter().eq(0..corpus.entries.len()));
    assert!(if folds.holds_out_labels() {
        (2..=MOST_FOLDS).contains(&folds.each.len())
    } else {
        folds.each.len() == 1
    });
    for fold in &folds.each {
        for stretch in [&fold.training, &fold.labelled, &fold.tested, &fold.watched].into_iter().flatten() {
            let whole = &corpus.trajectories[stretch.trajectory];
            assert!(
                stretch.len() > 0 && whole.start <= stretch.entries.start && stretch.entries.end <= whole.end
            );
        }
        let training: BTreeSet<usize> = entries(&fold.training).into_iter().collect();
        assert!(!training.is_empty() && entries(&fold.watched).iter().all(|entry| !training.contains(entry)));
        assert_eq!(labelled(entries(&fold.labelled)), labelled(entries(&fold.training)));
        assert!(entries(&fold.tested).iter().all(|&entry| fold.label(corpus, entry).is_none()));
        if folds.holds_out_labels() {
            assert!(!fold.labelled.is_empty() && !labelled(entries(&fold.tested)).is_empty());
            let recordings = |stretches: &[Stretch]| -> BTreeSet<usize> {
                stretches.iter().map(|stretch| folds.recordings[stretch.trajectory]).collect()
            };
            assert!(
                !folds.whole_recordings || recordings(&fold.tested).is_disjoint(&recordings(&fold.training))
            );
        }
    }
    if folds.holds_out_labels() {
        let mut tested: Vec<usize> =
            folds.each.iter().flat_map(|fold| labelled(entries(&fold.tested))).collect();
        tested.sort_unstable();
        assert_eq!(tested, labelled(entries(&folds.pieces)), "every label is tested once");
    }
}

#[test]
fn any_pattern_of_labels_gaps_and_absences_gives_valid_folds() {
    let mut kinds = BTreeSet::new();
    for seed in 0..300 {
        let corpus = corpus_of(random_rows(seed)).1;
        let folds = Folds::new(&corpus, [0.0, 0.15, 0.9][seed as usize % 3]);
        assert_valid(&corpus, &folds);
        kinds.insert((folds.each.len(), folds.holds_out_labels() && folds.whole_recordings));
    }
    assert_eq!(kinds.len(), 5, "{kinds:?}");
}

/// This test would never finish if the work were quadratic in the number of recordings or gaps.
#[test]
fn very_many_recordings_or_gaps_give_valid_folds() {
    for is_one_recording in [false, true] {
        let row = |row: usize| {
            let recording = if is_one_recording { 0 } else { row / 3 };
            (recording, row / 3 * 1000 + row % 3, 0, row.is_multiple_of(2).then_some(row % 3))
        };
        let corpus = corpus_of((0..150_000).map(row)).1;
        let folds = Folds::new(&corpus, 0.15);
        assert_eq!((corpus.trajectories.len(), folds.whole_recordings), (50_000, !is_one_recording));
        assert_valid(&corpus, &folds);
    }
}

#[test]
fn clips_with_one_label_each_are_spread_so_that_every_fold_can_learn_every_label() {
    let corpus = corpus_of((0..90).map(|row| (row / 10, row % 10, 0, Some(row / 10 % 3)))).1;
    for fold in Folds::new(&corpus, 0.15).each {
        assert_eq!(labels(&corpus, &fold.tested).collect::<BTreeSet<_>>().len(), 3);
    }
}
