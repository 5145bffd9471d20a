//! From a model and trajectories to the tables that inference solves, with the recogniser's evidence weighed in.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::{Corpus, Forward, Inference, Potentials, Scores, Stretch, SubtaskInference};
use crate::error::{Result, in_order};
use crate::model::{AgentModel, Cues, Design, Evidence, Layout, Network, Recogniser, View, Weights};

/// Steps whose evidence is computed in one go, which keeps the layers in a processor's cache.
const STRIP_STEPS: usize = 1024;

pub(crate) fn recogniser_of(model: &dyn AgentModel) -> Option<&Recogniser> {
    Network::of(model)?.recogniser.as_ref()
}

/// Adds the cues of some of a trajectory's entries, as they are when the whole trajectory is read.
pub(crate) fn push_cues(corpus: &Corpus, cues: &Cues<'_>, stretch: &Stretch, out: &mut Vec<f32>) {
    let first = stretch
        .entries
        .start
        .saturating_sub(Cues::WARM_UP)
        .max(corpus.trajectories[stretch.trajectory].start);
    let steps = (first..stretch.entries.end).map(|entry| (corpus.row(entry), corpus.action(entry)));
    cues.push(steps, stretch.entries.start - first, out);
}

/// The stretch with as much of the steps that its evidence depends on as its trajectory has.
fn with_context(corpus: &Corpus, stretch: &Stretch) -> Stretch {
    let (whole, own) = (&corpus.trajectories[stretch.trajectory], &stretch.entries);
    let entries =
        own.start.saturating_sub(Cues::PAST).max(whole.start)..(own.end + Cues::FUTURE).min(whole.end);
    Stretch { entries, ..*stretch }
}

/// The chosen cues at each step of the stretches, as a profile sees them.
pub(crate) fn profile_rows(
    layout: &Layout,
    corpus: &Corpus,
    stretches: &[Stretch],
    chosen: &[usize],
    view: View,
) -> Vec<f32> {
    let (cues, mut rows) = (Cues::new(layout), Vec::new());
    for stretch in stretches {
        let entries = stretch.entries.start..with_context(corpus, stretch).entries.end;
        let mut strip = Vec::new();
        push_cues(corpus, &cues, &Stretch { entries, ..*stretch }, &mut strip);
        rows.extend_from_slice(
            &cues.for_profiles(&strip, chosen, view, &corpus.sources[stretch.trajectory].mean)
                [..stretch.len() * chosen.len()],
        );
    }
    rows
}

/// The recogniser's evidence for each stretch, from the steps around it too.
pub(crate) fn evidence(
    recogniser: &Recogniser,
    layout: &Layout,
    corpus: &Corpus,
    stretches: &[Stretch],
    view: View,
) -> Result<Vec<Evidence>> {
    let (cues, count) = (Cues::new(layout), layout.subtasks());
    // Short pieces share a strip, with a gap between them.
    let (mut strips, mut rows): (Vec<Vec<(usize, Stretch)>>, usize) = (Vec::new(), usize::MAX);
    for (owner, piece) in stretches
        .iter()
        .enumerate()
        .flat_map(|(owner, one)| one.pieces(STRIP_STEPS).map(move |piece| (owner, piece)))
    {
        if rows >= STRIP_STEPS / 2 {
            strips.push(Vec::new());
            rows = 0;
        }
        rows += piece.len() + Cues::PAST;
        strips.last_mut().into_iter().for_each(|strip| strip.push((owner, piece.clone())));
    }
    let of_strip = |pieces: &Vec<(usize, Stretch)>| {
        let (mut strip, mut described, mut wanted) = (Vec::new(), Vec::new(), Vec::new());
        for (_, piece) in pieces {
            if !strip.is_empty() {
                strip.resize(strip.len() + Cues::PAST * cues.width(), 0.0);
            }
            let context = with_context(corpus, piece);
            let first = strip.len() / cues.width() + piece.entries.start - context.entries.start;
            wanted.push(first * count..(first + piece.len()) * count);
            push_cues(corpus, &cues, &context, &mut strip);
            let (chosen, mean) = (&recogniser.design.profile_cues, &corpus.sources[piece.trajectory].mean);
            let rows = cues.for_profiles(&strip[first * cues.width()..], chosen, view, mean);
            described.extend_from_slice(&rows[..piece.len() * chosen.len()]);
        }
        let networks = recogniser.log_shares(&cues, &strip, view)?;
        let mut profiles = recogniser.profiles[view as usize].log_shares(&described)?.into_iter();
        let own = |values: Range<usize>| Evidence {
            profiles: profiles.by_ref().take(values.len()).collect(),
            networks: networks[values].to_vec(),
        };
        Ok(wanted.into_iter().map(own).collect::<Vec<_>>())
    };
    let mut all = vec![Evidence::default(); stretches.len()];
    for ((owner, _), piece) in
        strips.iter().flatten().zip(in_order(strips.par_iter().map(of_strip))?.into_iter().flatten())
    {
        all[*owner].networks.extend(piece.networks);
        all[*owner].profiles.extend(piece.profiles);
    }
    Ok(all)
}

/// The table that the evidence and the counted switches make, with that of ζ and π added if it is given.
pub(crate) fn weigh(
    design: &Design,
    weights: &Weights,
    evidence: &Evidence,
    is_start: bool,
    policies: Option<&Potentials>,
) -> Potentials {
    let count = design.known.len();
    let sources = evidence.networks.iter().zip(&evidence.profiles);
    let mut emissions: Vec<f32> =
        sources.map(|(network, profile)| weights.networks * network + weights.profiles * profile).collect();
    // The recogniser can say nothing for a subtask that it has never seen. Only ζ and π can.
    if design.known.contains(&false) {
        for step in emissions.chunks_mut(count) {
            let known = step.iter().zip(&design.known).filter(|(_, known)| **known);
            let best = known.map(|(emission, _)| *emission).fold(f32::MIN, f32::max);
            let unknown = step.iter_mut().zip(&design.known).filter(|(_, known)| !**known);
            unknown.for_each(|(emission, _)| *emission = best - weights.unlabelled_cost);
        }
    }
    let switches: Vec<f32> = design.switches.iter().map(|switch| weights.switches * switch).collect();
    let recognised = Potentials::stationary(&switches, is_start, emissions, count);
    match policies {
        Some(policies) => policies.added_to(recognised, weights),
        None => recognised,
    }
}

/// A model's reading of some stretches of a corpus. Each is one trajectory of [`excerpt`](Self::excerpt).
pub(crate) struct Decoder<'a> {
    model: &'a dyn AgentModel,
    corpus: &'a Corpus,
    stretches: &'a [Stretch],
    pub excerpt: Cow<'a, Corpus>,
    pub scores: Scores,
}

impl<'a> Decoder<'a> {
    pub fn new(model: &'a dyn AgentModel, corpus: &'a Corpus, stretches: &'a [Stretch]) -> Result<Self> {
        let is_all = stretches.iter().map(|stretch| &stretch.entries).eq(&corpus.trajectories);
        let excerpt = if is_all { Cow::Borrowed(corpus) } else { Cow::Owned(corpus.excerpt(stretches)) };
        Ok(Self { scores: Scores::new(model, &excerpt.rows)?, model, corpus, stretches, excerpt })
    }

    pub fn layout(&self) -> &'a Layout {
        self.model.layout()
    }

    /// The tables of ζ and π alone.
    pub fn plain(&self) -> Vec<Potentials> {
        (0..self.stretches.len())
            .into_par_iter()
            .map(|index| self.scores.potentials(&self.excerpt, index))
            .collect()
    }

    /// The tables that decoding solves, from those of ζ and π.
    pub fn weighed(&self, plain: &[Potentials], view: View) -> Result<Vec<Potentials>> {
        let Some(recogniser) = recogniser_of(self.model) else { return Ok(plain.to_vec()) };
        let (design, weights) = (&recogniser.design, &recogniser.design.weights[view as usize]);
        let all = if *weights == weights.without_evidence() {
            let zeros = |table: &Potentials| vec![0.0; table.emissions.len()];
            plain.iter().map(|table| Evidence { networks: zeros(table), profiles: zeros(table) }).collect()
        } else {
            evidence(recogniser, self.model.layout(), self.corpus, self.stretches, view)?
        };
        let tables = all.iter().zip(plain).zip(&self.excerpt.sources);
        Ok(tables
            .map(|((evidence, plain), source)| weigh(design, weights, evidence, source.is_start, Some(plain)))
            .collect())
    }
}

/// Solves a corpus of one trajectory. The likelihood is that of ζ and π, whatever else decided the subtasks.
pub(super) fn infer<I: SubtaskInference + ?Sized>(
    inference: &I,
    model: &dyn AgentModel,
    corpus: &Corpus,
) -> Result<Inference> {
    let whole = [Stretch { trajectory: 0, entries: corpus.trajectories[0].clone() }];
    let decoder = Decoder::new(model, corpus, &whole)?;
    let (mut plain, view) =
        (decoder.plain(), if inference.sees_the_future() { View::Whole } else { View::Past });
    if recogniser_of(model).is_none() {
        return corpus.solve(&mut plain[0], 0, inference);
    }
    let mut answer = corpus.solve(&mut decoder.weighed(&plain, view)?[0], 0, inference)?;
    corpus.constrain(&mut plain[0], whole[0].entries.clone());
    answer.log_likelihood = if answer.is_path {
        plain[0].log_joint(answer.subtasks())
    } else {
        Forward::run(&plain[0], |_, _, _| ())?
    };
    Ok(answer)
}
