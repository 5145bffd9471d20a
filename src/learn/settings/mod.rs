//! The learners' settings. `docs/cli.md` lists their defaults.

pub(crate) mod overlay;
mod validate;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::space::AgentSpace;

/// Declares a group of settings, with each field's default beside it.
macro_rules! settings {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name { $($(#[$field_doc])* pub $field: $kind,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }
    };
}

settings! {
    /// The settings of every built-in learner. Each learner reads its own group, and `dtil` reads `hbc`'s too.
    ///
    /// In these docs, ζ is the policy that chooses a subtask, and π the policy that chooses an action given the
    /// subtask.
    Settings {
        /// For `hbc`, and for the first stage of `dtil`.
        hbc: HbcSettings = HbcSettings::default(),
        /// For what `dtil` adds to `hbc`.
        dtil: DtilSettings = DtilSettings::default(),
        /// For `dtil-paper` and `iiql`.
        paper: PaperSettings = PaperSettings::default(),
        /// For `ma-gail` and `ma-option-gail`.
        gail: GailSettings = GailSettings::default(),
        /// For `bc`.
        bc: BcSettings = BcSettings::default(),
        /// For `btil`.
        btil: BtilSettings = BtilSettings::default(),
    }
}

settings! {
    /// Hierarchical behaviour cloning.
    HbcSettings {
        /// The widths of the hidden layers of ζ and of π.
        hidden: Vec<usize> = vec![128, 128],
        /// Whether ζ also sees the extremes that the agent's flags and counts have reached in the episode.
        memory: bool = true,
        /// How many earlier actions and observations π sees. They help to predict the next action, and make
        /// subtasks harder to discover.
        history: usize = 0,
        /// The share of hidden units that each update leaves out.
        dropout: f32 = 0.2,
        /// Whether decoding also uses the recogniser: classifiers that tell a step's subtask from the steps around it.
        recogniser: bool = true,
        /// Channels in each layer of the recogniser's networks.
        recogniser_width: usize = 48,
        /// Updates of each of the recogniser's networks before it is validated. Self-training adds 60 % of that, and
        /// learning from all labels 40 %. With many labels, each of these stages is up to twice as long.
        recogniser_updates: usize = 250,
        /// AdamW's learning rate.
        learning_rate: f32 = 2e-3,
        /// AdamW's weight decay.
        weight_decay: f32 = 0.1,
        /// Steps in a batch.
        batch: usize = 256,
        /// The initial bonus on ζ's logit for staying in the same subtask.
        stickiness: f32 = 3.0,
        /// The most updates on the labelled steps alone, before EM.
        warm_updates: usize = 400,
        /// Updates between E-steps.
        round_updates: usize = 50,
        /// The most updates of EM.
        max_updates: usize = 1000,
        /// The share of unlabelled episodes held out to tell when to stop.
        validation: f32 = 0.15,
        /// E-steps without a better held-out likelihood before EM stops, counted over all folds.
        patience: usize = 4,
        /// The length of the polish, which is further training with a falling learning rate, as a multiple of the
        /// updates that EM took to reach its best model.
        polish: f32 = 1.5,
        /// How many restarts of EM, each from a different first guess, are tried when labels are scarce or absent.
        restarts: usize = 8,
        /// The most subtasks that are tried when their number is chosen automatically.
        max_subtasks: usize = 8,
    }
}

settings! {
    /// How `dtil` learns to play: a fit to the recordings, and then practice.
    DtilSettings {
        /// How many passes the fit makes over the recorded steps. Continuous actions take four times as many.
        fit_passes: usize = 90,
        /// The most updates of the fit.
        fit_updates: usize = 8000,
        /// The fit's peak learning rate.
        fit_rate: f32 = 4e-3,
        /// The most environment steps. Practice ends sooner if the play stops getting more like the recordings, unless
        /// the trainer is given an exact number of steps.
        steps: usize = 1_000_000,
        /// How many copies of the environment practise together, if it can be copied.
        copies: usize = 16,
        /// Steps in a round of practice, over all copies.
        round_steps: usize = 2048,
        /// Updates after each round.
        round_updates: usize = 16,
        /// The learning rate of practice. It falls to 0 towards the end.
        learning_rate: f32 = 1e-3,
        /// The weight of PPO's loss, relative to the likelihood's. PPO is rewarded for matching the rates of events in
        /// the recordings.
        matching: f32 = 2.0,
        /// The IQ loss counts as much as the likelihood of this many demonstrated steps.
        iq_steps: f32 = 60.0,
        /// Transitions in IQ-Learn's replay buffer.
        replay: usize = 5000,
        /// Demonstration rows in a batch of IQ-Learn, and as many rollout rows.
        batch: usize = 128,
        /// The IQ loss.
        loss: IqLoss = IqLoss {
            temperature: 0.1,
            divergence: Divergence::None,
            regularize: true,
            ..IqLoss::default()
        },
        /// No longer applies. See `fit_updates`.
        offline_updates: usize = 100,
        /// No longer applies. See `fit_rate`.
        offline_rate: f32 = 3e-4,
        /// No longer applies. See `round_updates`.
        update_every: usize = 10,
        /// No longer applies. See `round_steps`.
        e_step_every: usize = 500,
        /// No longer applies.
        warm_steps: usize = 1000,
    }
}

settings! {
    /// The paper's DTIL. The defaults are those for its Movers and Flood tasks.
    PaperSettings {
        /// Environment steps.
        steps: usize = 100_000,
        /// Steps between updates.
        update_every: usize = 10,
        /// Steps between E-steps.
        e_step_every: usize = 200,
        /// Steps stored before the first update.
        warm_steps: usize = 1000,
        /// Transitions in the replay buffer.
        replay: usize = 5000,
        /// Demonstration rows in a batch, and as many rollout rows.
        batch: usize = 256,
        /// The widths of every network's hidden layers.
        hidden: Vec<usize> = vec![128, 128],
        /// Whether observations are brought to unit scale.
        normalise: bool = false,
        /// Adam's learning rate for Q networks.
        critic_rate: f32 = 3e-4,
        /// Adam's learning rate for continuous actors.
        actor_rate: f32 = 1e-4,
        /// ζ's loss.
        subtask_loss: IqLoss = IqLoss::default(),
        /// π's loss.
        action_loss: IqLoss = IqLoss::default(),
    }
}

settings! {
    /// One IQ-Learn loss.
    IqLoss {
        /// γ, the discount factor.
        discount: f32 = 0.99,
        /// α, the weight of entropy.
        temperature: f32 = 0.01,
        /// φ, the function applied to the demonstrations' implied reward.
        divergence: Divergence = Divergence::Chi,
        /// The rows that the value term is taken over.
        sampling: Sampling = Sampling::Value,
        /// Whether to add half the mean square of every row's implied reward.
        regularize: bool = false,
    }
}

settings! {
    /// Both GAIL variants. The default number of steps is that for the Movers and Flood tasks.
    GailSettings {
        /// Environment steps.
        steps: usize = 300_000,
        /// Steps in a round.
        round_steps: usize = 4096,
        /// Passes over each round's steps.
        passes: usize = 10,
        /// Rows in a batch.
        batch: usize = 256,
        /// The hidden widths of the policies and the critic.
        hidden: Vec<usize> = vec![128, 128],
        /// The hidden widths of the discriminator.
        discriminator_hidden: Vec<usize> = vec![256, 256],
        /// The discriminator's steps on each batch.
        discriminator_steps: usize = 3,
        /// Whether observations are brought to unit scale.
        normalise: bool = false,
        /// Whether each round's mean reward is subtracted. The rewards are otherwise all positive, which punishes
        /// finishing.
        centre_rewards: bool = false,
        /// Whether a round's rewards are computed before the discriminator trains on that round, which it may memorise.
        reward_first: bool = true,
        /// Adam's learning rate.
        learning_rate: f32 = 3e-4,
        /// Adam's learning rate for the discriminators of `ma-option-gail`.
        option_discriminator_rate: f32 = 1e-3,
        /// Adam's weight decay.
        weight_decay: f32 = 1e-3,
        /// γ, the discount factor.
        discount: f32 = 0.99,
        /// λ of generalised advantage estimation.
        gae: f32 = 0.95,
        /// PPO's clip, on the policy ratio and on the value.
        clip: f32 = 0.2,
        /// The entropy bonus on ζ.
        subtask_entropy: f32 = 0.01,
    }
}

settings! {
    /// Flat behaviour cloning.
    BcSettings {
        /// Gradient updates.
        updates: usize = 10_000,
        /// Steps in a batch.
        batch: usize = 256,
        /// The widths of the hidden layers.
        hidden: Vec<usize> = vec![128, 128],
        /// Whether observations are brought to unit scale.
        normalise: bool = false,
        /// Adam's learning rate.
        learning_rate: f32 = 3e-4,
    }
}

settings! {
    /// Tabular variational Bayes.
    BtilSettings {
        /// The Dirichlet prior's total mass in each row.
        prior_mass: f32 = 3.0,
        /// The most iterations.
        max_iterations: usize = 100,
        /// Training stops once an iteration raises the evidence lower bound by less than this per recorded step.
        tolerance: f32 = 1e-5,
    }
}

/// The function φ that IQ-Learn applies to the demonstrations' implied reward r.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Divergence {
    /// r
    None,
    /// r − r²/2
    Chi,
    /// −exp(−r − 1)
    Kl,
    /// log(2 − exp(−r))
    Js,
    /// r / (1 + r)
    Hellinger,
}

/// IQ-Learn's value term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Sampling {
    /// V(s) − γ V(s′) over all rows. Offline, those are the demonstrations'.
    Value,
    /// V(s) − γ V(s′) over the demonstrations' rows.
    ValueExpert,
    /// (1 − γ) V(s) over the demonstrations' rows.
    V0,
}

impl Settings {
    /// The defaults for agents with these spaces. If any agent's actions are continuous, the `paper` and `gail` groups
    /// take the paper's settings for its Multi-Jobs task.
    pub fn for_spaces(spaces: &[AgentSpace]) -> Self {
        let mut settings = Self::default();
        if spaces.iter().any(|space| space.actions.choices().is_none()) {
            let action_loss = IqLoss { divergence: Divergence::None, regularize: true, ..IqLoss::default() };
            settings.paper = PaperSettings {
                steps: 200_000,
                replay: 30_000,
                e_step_every: 1000,
                action_loss,
                ..settings.paper
            };
            settings.gail.steps = 500_000;
        }
        settings
    }

    /// The groups that an algorithm reads.
    pub(crate) fn groups_of(algorithm: &str) -> Vec<&str> {
        match algorithm {
            "dtil" => vec!["hbc", "dtil"],
            "dtil-paper" | "iiql" => vec!["paper"],
            "ma-gail" | "ma-option-gail" => vec!["gail"],
            other => vec![other],
        }
    }

    /// A copy of these settings, overridden by those in the TOML text.
    ///
    /// # Errors
    ///
    /// [`Error::Settings`](crate::Error::Settings) if the text is not valid TOML, or if a setting is unknown, given
    /// twice, of the wrong type or out of range. For an unknown name, the message suggests the nearest known one.
    pub fn with_toml(&self, toml: &str) -> Result<Self> {
        let settings: Self = overlay::apply(self, overlay::parse(toml)?)?;
        settings.validate().map(|()| settings)
    }
}
