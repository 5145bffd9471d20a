//! Small corpora for unit tests.

use crate::demos::{Demonstrations, Format};
use crate::inference::Corpus;
use crate::model::Layout;

/// Each row has a recording, a time, an agent and any label among three. The action goes by the time: it is 0 for
/// twenty steps, then 1, and then 2.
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
    let trajectories = demos
        .episodes()
        .flat_map(|episode| layouts.iter().zip(0..).map(move |(own, agent)| (own, episode.agent(agent))));
    (layouts[0].clone(), Corpus::pooled(trajectories).unwrap())
}

/// Recordings of 120 steps. Where `is_labelled` says so for a recording and a time, the label is the action.
pub(crate) fn labelled_by_action(
    recordings: usize,
    is_labelled: impl Fn(usize, usize) -> bool,
) -> (Layout, Corpus) {
    let places = (0..recordings).flat_map(|recording| (0..120).map(move |time| (recording, time)));
    corpus_of(
        places.map(|(recording, time)| {
            (recording, time, 0, is_labelled(recording, time).then_some(time / 20 % 3))
        }),
    )
}
