//! Small corpora for unit tests.

use std::sync::Arc;

use burn::tensor::Device;

use super::HbcSettings;
use super::em::network;
use super::parts::roles::Role;
use crate::demos::{Demonstrations, Format};
use crate::inference::{Corpus, ForwardBackward};
use crate::model::Layout;
use crate::numeric::best_matching;
use crate::random::{self, Stream};

/// A corpus with three subtasks, from rows of `(recording, time, agent, label)`. The action follows from the time: it
/// is 0 for twenty steps, then 1, then 2, and so on in a cycle.
pub(crate) fn corpus_of(
    rows: impl IntoIterator<Item = (usize, usize, usize, Option<usize>)>,
) -> (Layout, Corpus) {
    let mut text = String::from("episode,step,agent,obs_0,action,subtask\n");
    for (recording, time, agent, label) in rows {
        let label = label.map(|label| label.to_string()).unwrap_or_default();
        text += &format!("{recording},{time},{agent},{},{},{label}\n", time % 7, time / 20 % 3);
    }
    let demos = Demonstrations::from_bytes(text.as_bytes(), Format::Csv).unwrap();
    let layouts: Vec<Layout> =
        (0..demos.agent_count()).map(|agent| Layout::fitted(&demos, agent, 3, false).unwrap()).collect();
    let trajectories = demos.episodes().flat_map(|episode| {
        layouts.iter().zip(0..).map(move |(layout, agent)| (layout, episode.agent(agent)))
    });
    (layouts[0].clone(), Corpus::pooled(trajectories).unwrap())
}

/// Recordings of 120 steps. Where `is_labelled` says so for a recording and a time, the label is the action.
pub(crate) fn labelled_by_action(
    recordings: usize,
    is_labelled: impl Fn(usize, usize) -> bool,
) -> (Layout, Corpus) {
    let places = (0..recordings).flat_map(|recording| (0..120).map(move |time| (recording, time)));
    let row = |(recording, time): (usize, usize)| {
        let label = is_labelled(recording, time).then_some(time / 20 % 3);
        (recording, time, 0, label)
    };
    corpus_of(places.map(row))
}

/// A role with the built-in model, untrained.
pub(crate) fn role_of(layout: Layout, corpus: Corpus) -> Role {
    let mut rng = random::generator(0, Stream::Agent, 0);
    let model = network(layout, &HbcSettings::default(), &mut rng, &Device::flex());
    Role::new(Box::new(model), corpus, 0, rng, Arc::new(ForwardBackward)).unwrap()
}

/// The fraction of these `(entry, subtask)` pairs whose subtask equals the action, under the best renumbering of the
/// subtasks.
pub(crate) fn agreement_with_actions(corpus: &Corpus, steps: &[(usize, usize)]) -> f64 {
    let together = |subtask: usize, action: usize| {
        let action_at = |entry: usize| corpus.action(entry)[0] as usize;
        steps.iter().filter(|&&(entry, found)| found == subtask && action_at(entry) == action).count()
    };
    let matched = best_matching(3, together).into_iter().enumerate();
    matched.map(|(subtask, action)| together(subtask, action)).sum::<usize>() as f64 / steps.len() as f64
}
