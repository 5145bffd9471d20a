//! A coach watches a Movers team live, and flags when its members are after different boxes.

use dtil::domains::{Domain, Movers, MoversExpert};
use dtil::{Action, Device, Environment, Filter, Hbc, TeamPolicy, Trainer};

/// Subtasks 0 to 2 fetch that box.
const BOXES: usize = 3;

fn main() -> dtil::Result<()> {
    let demos = Domain::Movers.demonstrations(50, 0)?.labelled_share(0.2)?;
    let team = Trainer::new(Hbc::builder().build(&demos, &Device::flex())?).run()?;

    let (mut world, mut players) = (Movers::new(), MoversExpert::new());
    let (mut flagged, mut apart, mut caught) = (0, 0, 0);
    for seed in 0..200 {
        let mut filters = [0, 1].map(|agent| Filter::new(team.agent(agent)));
        let (mut observations, mut was_flagged) = (world.reset(seed)?, false);
        players.reset(seed)?;
        for step in 0.. {
            let decisions = players.act(&observations)?;
            let actions: Vec<Action> = decisions.iter().map(|decision| decision.action.clone()).collect();

            // The coach sees what each agent saw and did, and never its subtask.
            let [first, second] = &mut filters;
            let (first, second) =
                (first.step(&observations[0], &actions[0])?, second.step(&observations[1], &actions[1])?);
            let pairs = (0..BOXES)
                .flat_map(|one| (0..BOXES).filter(move |&other| other != one).map(move |other| (one, other)));
            let chance: f32 = pairs.map(|(one, other)| first[one] * second[other]).sum();
            let flag = chance > 0.5;
            if seed == 0 && flag && !was_flagged {
                println!("step {step:>3}: you are after different boxes ({:.0} % sure)", 100.0 * chance);
            }
            was_flagged = flag;

            let truth = decisions[0].subtask != decisions[1].subtask;
            (flagged, apart, caught) =
                (flagged + u32::from(flag), apart + u32::from(truth), caught + u32::from(flag && truth));
            let outcome = world.step(&actions)?;
            if outcome.is_last() {
                break;
            }
            observations = outcome.observations;
        }
    }
    let (precision, recall) = (f64::from(caught) / f64::from(flagged), f64::from(caught) / f64::from(apart));
    println!("over the steps of 200 episodes: precision {precision:.3}, recall {recall:.3}");
    assert!(precision > 0.85 && recall > 0.85);
    Ok(())
}
