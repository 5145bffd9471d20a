use dtil::domains::Domain;
use dtil::experiment::Algorithm;
use dtil::report::Report;
use dtil::{Learner, Trainer};

use crate::support::*;

#[test]
fn names_stay_text_and_no_environment_is_needed() {
    let demos = crate::csv::read(
        crate::csv::CLEAN
            .replace("monday", "<script>")
            .replace("médic", "<img src=x>")
            .replace("walk", "</svg><b>"),
    )
    .unwrap();
    let page = Report::new(&learner(Algorithm::Hbc, &demos, 0).team(), &demos).html().unwrap();
    assert!(["<script", "<img", "<b>", "Paths"].iter().all(|text| !page.contains(text)));
    assert!(page.contains("&lt;script&gt;") && page.contains("&lt;/svg&gt;"));
}

#[test]
fn every_world_gets_paths_and_curves() {
    for domain in Domain::ALL {
        let (demos, mut history) = (domain.demonstrations(2, 0).unwrap(), Vec::new());
        let team = Trainer::new(learner(Algorithm::Hbc, &demos, 0))
            .observe(|progress| history.push(progress.clone()))
            .run()
            .unwrap();
        let page = Report::new(&team, &demos)
            .history(history)
            .environment(domain.environment(), Some(domain.expert()))
            .html()
            .unwrap();
        assert!(
            [
                "agent 1, subtask 1",
                "expert, episode 4",
                "learner, episode 4",
                "held out log likelihood",
                "confusion"
            ]
            .iter()
            .all(|text| page.contains(text))
        );
    }
}

#[test]
fn ten_thousand_episodes_make_a_small_page() {
    let world = Cue::discrete();
    let page = Report::new(&train(Algorithm::Hbc, &world, &world.demos(10, 0)), &world.demos(10_000, 1))
        .html()
        .unwrap();
    assert!(page.contains("of the 10000 episodes") && page.len() < 300_000);
}
