//! Records the Movers experts, learns the team with a fifth of the episodes labelled, and scores it.

use dtil::domains::{Domain, Movers};
use dtil::{Device, Dtil, Trainer, eval};

fn main() -> dtil::Result<()> {
    let demos = Domain::Movers.demonstrations(50, 0)?.labelled_share(0.2)?;
    println!("Learning from {} episodes of two agents who carry boxes together.", demos.episode_count());

    let learner = Dtil::builder().build(&demos, &Device::flex())?;
    let trainer = Trainer::new(learner).environment(Movers::new()).steps(40_000).evaluate_every(10_000, 20);
    let team = trainer
        .observe(|progress| {
            if let Some(team_return) = progress.metrics.get("team_return") {
                println!("{:>6} steps of practice: return {team_return:.0}", progress.steps);
            }
        })
        .run()?;

    for (agent, score) in eval::score(&team, &Domain::Movers.demonstrations(25, 1)?)?.iter().enumerate() {
        println!(
            "agent {agent}: subtask accuracy {:.3} on new episodes",
            score.subtask_accuracy.unwrap_or(f64::NAN)
        );
    }
    let learned = eval::returns(&mut Movers::new(), &mut team.actor(), 200, 2)?;
    let expert = eval::returns(&mut Movers::new(), &mut *Domain::Movers.expert(), 200, 2)?;
    println!("team return {:.1}, and the expert's {:.1}", learned.team_return, expert.team_return);
    Ok(())
}
