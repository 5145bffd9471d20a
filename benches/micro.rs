//! Each piece of work by itself, on one thread. Set `DTIL_DEVICE` to measure another device.

use divan::Bencher;
use dtil::domains::Domain;
use dtil::env::RandomPolicy;
use dtil::experiment::Algorithm;
use dtil::model::Actor;
use dtil::{
    Action, Demonstrations, Device, Filter, Learner, Observation, Settings, Team, TeamPolicy, Trainer, eval,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DOMAINS: [Domain; 2] = [Domain::Movers, Domain::MultiJobs2];
const LEARNERS: [Algorithm; 2] = [Algorithm::Dtil, Algorithm::DtilPaper];

fn main() {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
    // If updates read anything back, the longer run would read more.
    for domain in DOMAINS {
        let [few, many] = [10, 100].map(|updates| {
            let (learner, before) = (
                learner(Algorithm::DtilPaper, &demos(domain), "paper.e_step_every = 1000"),
                dtil::device::reads(),
            );
            Trainer::new(learner).steps(10 * updates).run().unwrap();
            dtil::device::reads() - before
        });
        println!(
            "device reads on {}: {few} for an E-step and 10 updates, {many} for an E-step and 100",
            domain.name()
        );
    }
    divan::main();
}

fn device() -> Device {
    dtil::device::named(&std::env::var("DTIL_DEVICE").unwrap_or("cpu".into())).unwrap()
}

fn demos(domain: Domain) -> Demonstrations {
    domain.demonstrations(50, 0).unwrap()
}

fn learner(algorithm: Algorithm, demos: &Demonstrations, toml: &str) -> Box<dyn Learner> {
    algorithm
        .build(demos, None, &Settings::for_spaces(&demos.spaces()).with_toml(toml).unwrap(), 0, &device())
        .unwrap()
}

fn untrained(algorithm: Algorithm) -> (Team, Observation) {
    let demos = demos(Domain::Movers);
    (learner(algorithm, &demos, "").team(), Observation::new(demos.episode(0).agent(0).observation(0)))
}

/// The time of one iteration, which is all that these settings leave.
fn iteration(bencher: Bencher, algorithm: Algorithm, domain: Domain, toml: &str) {
    let demos = demos(domain);
    bencher
        .with_inputs(|| Trainer::new(learner(algorithm, &demos, toml)).environment(domain.environment()))
        .bench_local_values(|trainer| trainer.run().unwrap());
}

/// Soft Q-learning on Movers, and soft actor-critic on Multi-Jobs, with the steps between.
#[divan::bench(args = DOMAINS, sample_count = 3)]
fn hundred_iq_updates_of_two_agents(bencher: Bencher, domain: Domain) {
    iteration(
        bencher,
        Algorithm::DtilPaper,
        domain,
        "paper = { steps = 1000, e_step_every = 1000, warm_steps = 0 }",
    );
}

#[divan::bench(args = DOMAINS, sample_count = 3)]
fn hundred_likelihood_updates_of_two_agents(bencher: Bencher, domain: Domain) {
    iteration(
        bencher,
        Algorithm::Hbc,
        domain,
        "hbc = { warm_updates = 100, round_updates = 100, max_updates = 1, polish = 0 }",
    );
}

#[divan::bench(args = DOMAINS, sample_count = 3)]
fn ten_adversarial_updates_of_two_agents(bencher: Bencher, domain: Domain) {
    iteration(bencher, Algorithm::MaOptionGail, domain, "gail.steps = 256");
}

#[divan::bench(args = DOMAINS, sample_count = 10)]
fn e_step_of_two_agents(bencher: Bencher, domain: Domain) {
    iteration(bencher, Algorithm::DtilPaper, domain, "paper.steps = 0");
}

#[divan::bench(args = DOMAINS, sample_count = 10)]
fn decode_fifty_episodes(bencher: Bencher, domain: Domain) {
    let demos = demos(domain);
    let team = learner(Algorithm::Dtil, &demos, "").team();
    bencher.bench_local(|| eval::decode(&team, &demos).unwrap());
}

#[divan::bench(args = LEARNERS, sample_count = 2000)]
fn act(bencher: Bencher, algorithm: Algorithm) {
    let (team, observation) = untrained(algorithm);
    let mut actor = Actor::new(team.agent(0), 0);
    bencher.bench_local(|| actor.act(&observation).unwrap());
}

#[divan::bench(args = LEARNERS, sample_count = 2000)]
fn filter(bencher: Bencher, algorithm: Algorithm) {
    let (team, observation) = untrained(algorithm);
    let mut filter = Filter::new(team.agent(0));
    bencher.bench_local(|| filter.step(&observation, &Action::Discrete(4)).unwrap()[0]);
}

#[divan::bench(args = Domain::ALL)]
fn world_step(bencher: Bencher, domain: &Domain) {
    let mut world = domain.environment();
    let decisions = RandomPolicy::new(world.spaces()).act(&world.reset(0).unwrap()).unwrap();
    let actions: Vec<Action> = decisions.into_iter().map(|decision| decision.action).collect();
    bencher.bench_local(|| world.step(&actions).unwrap());
}
