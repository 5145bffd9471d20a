use dtil::domains::{Domain, Flood};
use dtil::{Device, Dtil, Settings, Trainer, eval};

fn main() -> dtil::Result<()> {
    let demos = Domain::Flood.demonstrations(10, 0)?;
    let small = "hbc = { hidden = [16], batch = 32, learning_rate = 0.02, warm_updates = 100, max_updates = 100, polish = 0, \
                 recogniser_width = 4, recogniser_updates = 5 }\n dtil.fit_updates = 20";
    let builder = Dtil::builder().roles("a,a".parse()?).settings(Settings::default().with_toml(small)?);
    let learner = builder.build(&demos, &Device::flex())?;
    let team = Trainer::new(learner).environment(Flood::new()).steps(100).run()?;
    let accuracy = eval::score(&team, &demos)?[0].subtask_accuracy;
    println!("a downstream crate trained to a subtask accuracy of {accuracy:.2?}");
    assert!(accuracy > Some(0.6));
    Ok(())
}
