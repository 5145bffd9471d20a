//! Your own source of `Evidence`, which the decoder weighs beside the built-in ones.
//!
//! A guard is on alert while the sum of two dials is odd. Networks learn such a rule badly, and you know its form.

use dtil::burn::tensor::{Tensor, TensorData};
use dtil::demos::Format;
use dtil::learn::Builder;
use dtil::model::{Evidence, Steps, View};
use dtil::{Demonstrations, Device, Error, Hbc, Result, Team, Trainer, eval};
use rand::{RngExt, SeedableRng};

/// How often each subtask goes with an even sum, and with an odd one.
#[derive(Clone)]
struct Parity {
    /// `[2, subtasks]`, once it is fitted.
    log_probabilities: Tensor<2>,
}

impl Parity {
    fn new(device: &Device) -> Self {
        Self { log_probabilities: Tensor::zeros([1, 1], device) }
    }

    fn of(steps: &Steps<'_>, step: usize) -> usize {
        (steps.observation(step, 0) + steps.observation(step, 1)).round() as usize % 2
    }
}

impl Evidence for Parity {
    fn name(&self) -> &str {
        "parity"
    }

    fn fit(&mut self, examples: &[Steps<'_>], device: &Device) -> Result<()> {
        let count = examples[0].layout().subtasks();
        let mut counts = vec![1.0_f32; 2 * count];
        for steps in examples {
            for step in 0..steps.len() {
                if let Some(label) = steps.label(step) {
                    counts[Self::of(steps, step) * count + label] += 1.0;
                }
            }
        }
        let counts = Tensor::<2>::from_data(TensorData::new(counts, [2, count]), device);
        self.log_probabilities = (counts.clone() / counts.sum_dim(0)).log();
        Ok(())
    }

    /// It looks at one step at a time, so its answer is the same in both views.
    fn log_potentials(&self, steps: &Steps<'_>, _: View) -> Result<Vec<f32>> {
        let table = self.log_probabilities.to_data();
        let table = table.as_slice::<f32>().map_err(|cause| Error::Device(cause.to_string()))?;
        let count = steps.layout().subtasks();
        Ok((0..steps.len())
            .flat_map(|step| &table[Self::of(steps, step) * count..][..count])
            .copied()
            .collect())
    }

    fn parameters(&mut self) -> Vec<(String, &mut Tensor<2>)> {
        vec![("log_probabilities".into(), &mut self.log_probabilities)]
    }
}

/// The dials show the guard's subtask nine times in ten. Its actions show nothing.
fn shifts(episodes: usize, seed: u64) -> Result<Demonstrations> {
    let (mut rng, mut is_alert) = (rand_pcg::Pcg32::seed_from_u64(seed), false);
    let mut table = String::from("episode,step,agent,obs_0,obs_1,action,subtask\n");
    for (episode, step) in (0..episodes).flat_map(|episode| (0..100).map(move |step| (episode, step))) {
        is_alert ^= rng.random_bool(0.08);
        let (first, is_odd) = (rng.random_range(0..50), is_alert ^ rng.random_bool(0.1));
        let second = 2 * rng.random_range(0..25) + (first + usize::from(is_odd)) % 2;
        let (action, subtask) = (rng.random_range(0..3), if is_alert { "alert" } else { "calm" });
        table += &format!("{episode},{step},guard,{first},{second},{action},{subtask}\n");
    }
    Demonstrations::from_bytes(table.as_bytes(), Format::Csv)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (demos, test, device) = (shifts(12, 0)?, shifts(12, 1)?, Device::flex());
    let train = |builder: Builder<Hbc>| Trainer::new(builder.build(&demos, &device)?).run();
    let plain = train(Hbc::builder())?;

    let folder = tempfile::tempdir()?;
    train(Hbc::builder().evidence(Parity::new(&device)))?.save(&folder)?;
    let team = Team::loader(&device).evidence(Parity::new(&device)).load(&folder)?;
    println!("weights: {:?}", team.agent(0).decoder().ok_or("the model has no decoder")?);

    let accuracy =
        |team: &Team| eval::score(team, &test).map(|scores| scores[0].subtask_accuracy.unwrap_or(0.0));
    let (without, with) = (accuracy(&plain)?, accuracy(&team)?);
    println!("subtask accuracy: {without:.2} without the evidence, and {with:.2} with it");
    assert!(with > 0.9 && with > without + 0.2);
    Ok(())
}
