//! Letting held-out labels decide how much each source of evidence counts.

use rayon::prelude::*;

use super::holdout::{FOLDS, Split, thinned};
use super::outcome::{Mark, Outcome};
use super::recognition;
use crate::error::Result;
use crate::inference::{
    Decoder, Filtering, ForwardBackward, Potentials, SubtaskInference, Viterbi, evidence, weigh,
};
use crate::learn::parts::roles::Role;
use crate::model::{Design, Evidence, Recogniser, Validation, View, Weights};

/// What the recogniser's sources count for until held-out labels say otherwise. Its steps are far from
/// independent, so each counts for much less than 1.
pub(super) const USUAL: Weights =
    Weights { networks: 0.3, profiles: 0.1, switches: 1.0, zeta: 0.0, pi: 0.0, unlabelled_cost: 10.0 };
/// A fold is thinned to this many steps times subtasks, and to no more steps than the second.
const FOLD_SIZE: (usize, usize) = (40_000, 4000);
/// On stretches of episodes that they have learned from, ζ and π look better than they are. They must then beat
/// the recogniser by this loss to take the lead. Where labels are so scarce that scouts were sent, it is the
/// recogniser that must, since it knows nothing else.
const HANDICAP: f64 = 2.0;
/// How far the log of each weight is expected to move: those of the networks, the profiles, the switches and all
/// three, and then those of the recogniser, ζ, π and all.
const RECOGNITION_SPREADS: [f64; 4] = [0.4, 0.4, 0.4, 1.0];
const POLICY_SPREADS: [f64; 4] = [0.35, 0.7, 0.7, 0.5];
/// Calibration shrinks the weights by this factor at a time, and no further than the second.
const SOFTENING: (f32, f32) = (0.9, 0.2);
/// The costs that are tried for subtasks without labels, from the most welcoming.
const UNLABELLED_COSTS: [f32; 3] = [0.1, 0.5, 2.0];

/// One held-out stretch.
struct Case {
    fold: usize,
    labels: Vec<Option<usize>>,
    is_start: bool,
    evidence: Evidence,
    /// The table of ζ and π, if they have never seen the stretch.
    policies: Option<Potentials>,
}

/// Labelled stretches, each with the evidence of a recogniser that has never seen it.
pub(super) struct HeldOut {
    cases: Vec<Case>,
    /// For each fold. Empty without a recogniser.
    designs: Vec<Design>,
    whole_episodes: bool,
    view: View,
}

impl HeldOut {
    /// `with_policies` says that ζ and π have never seen the first fold.
    pub fn new(
        role: &Role,
        split: &Split,
        recogniser: Option<&Recogniser>,
        view: View,
        with_policies: bool,
    ) -> Result<Self> {
        let (layout, corpus) = (role.model.layout(), &role.corpus);
        let mut held_out =
            Self { cases: Vec::new(), designs: Vec::new(), whole_episodes: split.whole_episodes, view };
        for fold in 0..if recogniser.is_some() { FOLDS } else { 1 } {
            let stretches = thinned(&split.folds[fold], (FOLD_SIZE.0 / layout.subtasks()).min(FOLD_SIZE.1));
            let mut all = vec![Evidence::default(); stretches.len()];
            if let Some(recogniser) = recogniser {
                let blind = recognition::blind_to(fold, recogniser, role, split);
                all = evidence(&blind, layout, corpus, &stretches, view)?;
                held_out.designs.push(blind.design);
            }
            let decoder = (fold == 0 && with_policies)
                .then(|| Decoder::new(&*role.model, corpus, &stretches))
                .transpose()?;
            let mut tables = decoder.iter().flat_map(Decoder::plain);
            for (stretch, evidence) in stretches.iter().zip(all) {
                held_out.cases.push(Case {
                    fold,
                    labels: corpus.labels(stretch.entries.clone()).collect(),
                    is_start: stretch.entries.start == corpus.trajectories[stretch.trajectory].start,
                    evidence,
                    policies: tables.next(),
                });
            }
        }
        Ok(held_out)
    }

    fn table(&self, case: &Case, weights: &Weights) -> Potentials {
        let policies = case.policies.as_ref();
        match (self.designs.get(case.fold), policies) {
            (None, Some(policies)) => policies.clone(),
            _ => weigh(
                &self.designs[case.fold],
                weights,
                &case.evidence,
                case.is_start,
                policies.filter(|_| weights.pi > 0.0),
            ),
        }
    }

    fn cases(&self, with_policies: bool) -> Vec<&Case> {
        self.cases.iter().filter(|case| !with_policies || case.policies.is_some()).collect()
    }

    fn outcome(&self, cases: &[&Case], weights: impl Fn(&Case) -> Weights + Sync) -> Result<Outcome> {
        let of_case = |case: &&Case| {
            let table = self.table(case, &weights(case));
            let answer = if self.view == View::Whole {
                ForwardBackward.solve(&table)
            } else {
                Filtering.solve(&table)
            }?;
            let path = (self.view == View::Whole).then(|| Viterbi.solve(&table)).transpose()?;
            let steps = case.labels.iter().zip(path.as_ref().unwrap_or(&answer).subtasks()).enumerate();
            let mark = |(step, (label, &decoded)): (usize, (&Option<usize>, &usize))| {
                let shares = answer.probabilities(step);
                label.map(|label| Mark {
                    label,
                    decoded,
                    label_share: shares[label],
                    decoded_share: shares[decoded],
                })
            };
            Ok(steps.filter_map(mark).collect())
        };
        cases.par_iter().map(of_case).collect::<Result<_>>().map(Outcome)
    }

    /// The loss on each spell of the first fold.
    pub fn first_losses(&self, weights: Weights) -> Result<Vec<f64>> {
        self.outcome(&self.cases(true), |_| weights).map(|outcome| outcome.losses())
    }

    /// The weights of the recogniser's own sources, from every fold.
    pub fn recognition_weights(&self) -> Weights {
        let weights = |[networks, profiles, switches, all]: [f32; 4]| {
            Weights {
                networks: networks * USUAL.networks,
                profiles: profiles * USUAL.profiles,
                switches,
                ..USUAL
            }
            .times(all)
        };
        weights(self.search(&self.cases(false), RECOGNITION_SPREADS, weights).1)
    }

    /// Those with ζ and π added, from the first fold. The search starts twice: with the recogniser in the lead,
    /// and with ζ and π as they are.
    pub fn weights(&self, recognition: Weights, is_scouted: bool) -> Weights {
        let handicap = match (is_scouted, self.whole_episodes) {
            (true, _) => -HANDICAP,
            (false, true) => 0.0,
            (false, false) => HANDICAP,
        };
        let starts = [
            (0.0, Weights { zeta: 0.1, pi: 0.02, ..recognition }),
            (handicap, Weights { zeta: 0.9, pi: 0.9, switches: 0.1, ..recognition.times(0.2) }),
        ];
        let from = |(handicap, start): (f64, Weights)| {
            let weights = |[recognised, zeta, pi, all]: [f32; 4]| {
                let (networks, profiles) = (recognised * start.networks, recognised * start.profiles);
                let weights =
                    Weights { networks, profiles, zeta: zeta * start.zeta, pi: pi * start.pi, ..start };
                Weights { unlabelled_cost: USUAL.unlabelled_cost, ..weights.times(all) }
            };
            let (cost, factors) = self.search(&self.cases(true), POLICY_SPREADS, weights);
            (cost + handicap, weights(factors))
        };
        let [recogniser_led, policy_led] = starts.map(from);
        if policy_led.0 < recogniser_led.0 { policy_led.1 } else { recogniser_led.1 }
    }

    /// The lowest cost for subtasks without labels at which the labelled ones lose next to nothing.
    pub fn welcoming(&self, weights: Weights) -> Result<Weights> {
        let right = |weights: &Weights| {
            self.outcome(&self.cases(true), |_| *weights).map(|outcome| outcome.accuracy())
        };
        let shut_out = right(&weights)?;
        for unlabelled_cost in UNLABELLED_COSTS {
            if right(&Weights { unlabelled_cost, ..weights })? >= shut_out - 0.02 {
                return Ok(Weights { unlabelled_cost, ..weights });
            }
        }
        Ok(weights)
    }

    /// The least loss, and the factors that give it, under a log-normal prior around 1 with these spreads. Few labels then
    /// leave the weights near where they start.
    fn search<const N: usize>(
        &self,
        cases: &[&Case],
        spreads: [f64; N],
        weights: impl Fn([f32; N]) -> Weights,
    ) -> (f64, [f32; N]) {
        let factors = |logs: [f64; N]| logs.map(|log| log.exp() as f32);
        let cost = |logs: [f64; N]| {
            let prior: f64 = logs.iter().zip(spreads).map(|(log, spread)| 0.5 * (log / spread).powi(2)).sum();
            let weights = weights(factors(logs));
            let loss = |outcome: Outcome| {
                outcome.losses().iter().sum::<f64>()
                    + if self.view == View::Whole { outcome.fragmentation() } else { 0.0 }
            };
            prior + self.outcome(cases, |_| weights).map_or(f64::INFINITY, loss)
        };
        let (mut best, mut least) = ([0.0; N], cost([0.0; N]));
        for stride in [0.6, 0.3] {
            for axis in (0..N).rev() {
                for direction in [-stride, stride] {
                    let start = best[axis];
                    loop {
                        let mut tried = best;
                        tried[axis] += direction;
                        let tried_cost = cost(tried);
                        if tried_cost >= least {
                            break;
                        }
                        (best, least) = (tried, tried_cost);
                    }
                    if best[axis] != start {
                        break;
                    }
                }
            }
        }
        (least, factors(best))
    }

    /// Every fold, with `weights` where ζ and π may speak, and with `recognition` elsewhere.
    fn overall(&self, recognition: Weights, weights: Weights) -> Result<Outcome> {
        self.outcome(&self.cases(false), |case| if case.policies.is_some() { weights } else { recognition })
    }

    pub fn validation(&self, recognition: Weights, weights: Weights) -> Result<Validation> {
        self.overall(recognition, weights).map(|outcome| outcome.validation(self.whole_episodes))
    }

    /// The weights, softened until the decoded subtask's mean probability is its accuracy. That changes no path.
    pub fn calibrated(&self, recognition: Weights, weights: Weights) -> Result<Weights> {
        let mut factor = 1.0;
        while factor > SOFTENING.1 {
            let outcome = self.overall(recognition.times(factor), weights.times(factor))?;
            if outcome.sureness() <= outcome.accuracy() + 0.02 {
                break;
            }
            factor *= SOFTENING.0;
        }
        Ok(weights.times(factor))
    }
}
