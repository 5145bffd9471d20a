//! Overcooked, under the rules by which people played it for Carroll et al. (2019).

use super::{block, index_in_block, two_choices};
use crate::env::{Environment, Observation, Step};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::space::{Action, ActionSpace, AgentSpace};

/// A kitchen's cells, row by row: a counter is `#`, a pot `P`, the onions `O`, the dishes `D`, the serving hatch `S`,
/// and the floor a dot. The cooks start on the floor at `0` and `1`.
type Plan = &'static [u8];

const COLUMNS: usize = 5;
const PLANS: [(&str, Plan); 3] = [
    ("cramped-room", b"##P##O..1O#0..##D#S#"),
    ("coordination-ring", b"###P##.0.PD1#.#O...##OS##"),
    ("forced-coordination", b"###P#O.#0PO1#.#D.#.####S#"),
];
/// In the order of their flags in an observation.
const FIXTURES: &[u8; 5] = b"#PODS";
/// What north, south, east and west add to a cell's number. They are the first four actions, and "stay" is the fifth.
const MOVES: [isize; 4] = [-(COLUMNS as isize), COLUMNS as isize, 1, -1];
/// In the order of [`Item`].
const ITEM_NAMES: [&str; 3] = ["onion", "dish", "soup"];
const INTERACT: usize = 5;
const ONIONS_IN_A_SOUP: u8 = 3;
const COOKING_STEPS: u8 = 20;
const SOUP_SCORE: f32 = 20.0;
const DEFAULT_HORIZON: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Item {
    Onion,
    Dish,
    Soup,
}

#[derive(Clone, Copy, Debug)]
struct Cook {
    cell: usize,
    /// An index into [`MOVES`].
    heading: usize,
    load: Option<Item>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Pot {
    onions: u8,
    cooked_steps: u8,
}

/// Two cooks fill pots with onions, and serve the soup on dishes. It has no scripted expert: learn it from people.
#[derive(Clone, Debug)]
pub struct Kitchen {
    plan: Plan,
    horizon: usize,
    cooks: [Cook; 2],
    /// Indexed by cell. Only the entries for cells with a pot ever change.
    pots: Vec<Pot>,
    /// What lies on each cell. Only counters ever hold anything.
    items: Vec<Option<Item>>,
    time: usize,
}

impl Kitchen {
    /// The kitchens' names, as the command line has them.
    pub const NAMES: [&str; 3] = [PLANS[0].0, PLANS[1].0, PLANS[2].0];

    /// One small room, in which the cooks get in each other's way.
    pub fn cramped_room() -> Self {
        Self::new(PLANS[0].1)
    }

    /// A corridor around an island, too narrow for the cooks to pass.
    pub fn coordination_ring() -> Self {
        Self::new(PLANS[1].1)
    }

    /// Two rooms. One cook has the onions and dishes, and hands them over a counter to the other.
    pub fn forced_coordination() -> Self {
        Self::new(PLANS[2].1)
    }

    /// The kitchen with one of the [`NAMES`](Self::NAMES).
    pub fn named(name: &str) -> Option<Self> {
        PLANS.iter().find(|(known, _)| *known == name).map(|(_, plan)| Self::new(plan))
    }

    /// Sets the length of a game, which is otherwise 400 steps.
    ///
    /// # Errors
    /// Fails if `horizon` is 0, or above [`limits::EPISODE_STEPS`].
    pub fn with_horizon(self, horizon: usize) -> Result<Self> {
        let most = limits::EPISODE_STEPS;
        ensure!(
            (1..=most).contains(&horizon),
            Error::Settings,
            "horizon is {horizon}, and must be from 1 to {most}"
        );
        Ok(Self { horizon, ..self })
    }

    fn new(plan: Plan) -> Self {
        let start = |mark: u8| {
            let cell = plan.iter().position(|&cell| cell == mark).unwrap_or_default();
            Cook { cell, heading: 0, load: None }
        };
        Self {
            plan,
            horizon: DEFAULT_HORIZON,
            cooks: [start(b'0'), start(b'1')],
            pots: vec![Pot::default(); plan.len()],
            items: vec![None; plan.len()],
            time: 0,
        }
    }

    fn is_floor(&self, cell: usize) -> bool {
        self.plan.get(cell).is_some_and(|mark| !FIXTURES.contains(mark))
    }

    fn cells_of(&self, fixture: u8) -> impl Iterator<Item = usize> {
        (0..self.plan.len()).filter(move |&cell| self.plan[cell] == fixture)
    }

    fn floor(&self) -> impl Iterator<Item = usize> {
        (0..self.plan.len()).filter(|&cell| self.is_floor(cell))
    }

    fn counters_in_reach(&self) -> impl Iterator<Item = usize> {
        self.cells_of(b'#')
            .filter(|cell| MOVES.iter().any(|&step| self.is_floor(cell.wrapping_add_signed(step))))
    }

    /// Returns whether the cook served a soup.
    fn interact(&mut self, cook: usize) -> bool {
        let ahead = self.cooks[cook].ahead();
        let load = &mut self.cooks[cook].load;
        let pot = &mut self.pots[ahead];
        let item = &mut self.items[ahead];
        match (self.plan[ahead], *load) {
            (b'#', _) if load.is_some() != item.is_some() => std::mem::swap(load, item),
            (b'O', None) => *load = Some(Item::Onion),
            (b'D', None) => *load = Some(Item::Dish),
            (b'P', Some(Item::Onion)) if pot.onions < ONIONS_IN_A_SOUP => {
                pot.onions += 1;
                *load = None;
            }
            (b'P', Some(Item::Dish)) if pot.is_ready() => {
                *pot = Pot::default();
                *load = Some(Item::Soup);
            }
            (b'S', Some(Item::Soup)) => return load.take().is_some(),
            _ => {}
        }
        false
    }

    /// Cooks who would meet or pass through each other both stay where they are, but still turn.
    fn walk(&mut self, actions: [usize; 2]) {
        let before = self.cooks.map(|cook| cook.cell);
        let mut after = before;
        for cook in (0..2).filter(|&cook| actions[cook] < MOVES.len()) {
            self.cooks[cook].heading = actions[cook];
            if self.is_floor(self.cooks[cook].ahead()) {
                after[cook] = self.cooks[cook].ahead();
            }
        }
        if after[0] != after[1] && after != [before[1], before[0]] {
            [self.cooks[0].cell, self.cooks[1].cell] = after;
        }
    }

    /// Each cook sees itself, then the other cook, the pots, and the counters that can be reached.
    fn observe(&self) -> Vec<Observation> {
        let mut room: Vec<f32> = self.cells_of(b'P').flat_map(|cell| self.pots[cell].values()).collect();
        room.extend(self.counters_in_reach().flat_map(|cell| item_flags(self.items[cell])));
        let [first, second] = self.cooks.map(|cook| self.describe(cook));
        [[&first, &second], [&second, &first]]
            .map(|[own, other]| Observation::new([&own[..], other, &room].concat()))
            .into()
    }

    fn describe(&self, cook: Cook) -> Vec<f32> {
        let ahead = cook.ahead();
        self.floor()
            .map(|cell| f32::from(cell == cook.cell))
            .chain(block(Some(cook.heading), MOVES.len()))
            .chain(item_flags(cook.load))
            .chain(FIXTURES.map(|fixture| f32::from(self.plan[ahead] == fixture)))
            .chain(item_flags(self.items[ahead]))
            .chain(self.pots[ahead].values())
            .collect()
    }

    /// The values' names, in the order of [`observe`](Self::observe). A cell is named by its column and row.
    fn value_names(&self) -> Vec<String> {
        let place = |cell: usize| format!("{}_{}", cell % COLUMNS, cell / COLUMNS);
        let each =
            |start: &str, ends: &[&str]| ends.iter().map(|end| format!("{start}_{end}")).collect::<Vec<_>>();
        let items = ITEM_NAMES;
        let pot = ["1_onion", "2_onions", "3_onions", "ready", "cooked"];
        let cook = [
            self.floor().map(|cell| format!("at_{}", place(cell))).collect(),
            each("heads", &["north", "south", "east", "west"]),
            each("holds", &items),
            each("faces", &["counter", "pot", "onions", "dishes", "hatch"]),
            each("faces_counter_with", &items),
            each("faces_pot", &pot),
        ]
        .concat();
        let mut names = cook.clone();
        names.extend(cook.iter().map(|name| format!("other_{name}")));
        names.extend(self.cells_of(b'P').flat_map(|cell| each(&format!("pot_{}", place(cell)), &pot)));
        names.extend(
            self.counters_in_reach().flat_map(|cell| each(&format!("counter_{}", place(cell)), &items)),
        );
        names
    }

    /// The plan's rows run down, and a map's y runs up.
    fn on_map(&self, cell: usize) -> [f32; 2] {
        [(cell % COLUMNS) as f32, ((self.plan.len() - 1 - cell) / COLUMNS) as f32]
    }
}

impl Cook {
    fn ahead(self) -> usize {
        self.cell.wrapping_add_signed(MOVES[self.heading])
    }
}

impl Pot {
    fn is_ready(self) -> bool {
        self.cooked_steps == COOKING_STEPS
    }

    fn values(self) -> [f32; 5] {
        let [one, two, three] = [1, 2, 3].map(|least| f32::from(self.onions >= least));
        [one, two, three, self.is_ready().into(), f32::from(self.cooked_steps) / f32::from(COOKING_STEPS)]
    }
}

fn item_flags(item: Option<Item>) -> impl Iterator<Item = f32> {
    block(item.map(|item| item as usize), 3)
}

impl Environment for Kitchen {
    fn spaces(&self) -> Vec<AgentSpace> {
        let names = self.value_names();
        let mut space = AgentSpace::new(names.len(), ActionSpace::discrete(6));
        space.names.observations = names;
        vec![space.clone().named("cook_0"), space.named("cook_1")]
    }

    fn reset(&mut self, _: u64) -> Result<Vec<Observation>> {
        *self = Self { horizon: self.horizon, ..Self::new(self.plan) };
        Ok(self.observe())
    }

    fn step(&mut self, actions: &[Action]) -> Result<Step> {
        let actions = two_choices(actions)?;
        let served = (0..2).filter(|&cook| actions[cook] == INTERACT && self.interact(cook)).count();
        self.walk(actions);
        for pot in self.pots.iter_mut().filter(|pot| pot.onions == ONIONS_IN_A_SOUP && !pot.is_ready()) {
            pot.cooked_steps += 1;
        }
        self.time += 1;
        let reward = served as f32 * SOUP_SCORE / 2.0;
        Ok(Step::new(self.observe()).rewards([reward; 2]).truncated(self.time >= self.horizon))
    }

    fn copies(&mut self, count: usize) -> Result<Vec<Box<dyn Environment>>> {
        Ok(super::clones(self, count))
    }

    fn positions(&self) -> Option<Vec<[f32; 2]>> {
        Some(self.cooks.map(|cook| self.on_map(cook.cell)).to_vec())
    }

    fn position_in(&self, _: usize, observation: &[f32]) -> Option<[f32; 2]> {
        self.floor().nth(index_in_block(observation, 0..self.floor().count())?).map(|cell| self.on_map(cell))
    }

    fn caption_in(&self, _: usize, observation: &[f32]) -> Option<String> {
        let headings = self.floor().count()..self.floor().count() + MOVES.len();
        let item = index_in_block(observation, headings.end..headings.end + ITEM_NAMES.len());
        let arrow = ["↑", "↓", "→", "←"][index_in_block(observation, headings)?];
        Some(item.map_or(arrow.into(), |item| format!("{arrow} with {}", ITEM_NAMES[item])))
    }

    fn landmarks(&self) -> Vec<(String, [f32; 2])> {
        let named = FIXTURES.iter().zip(["", "pot", "onions", "dishes", "hatch"]);
        named
            .flat_map(|(&fixture, name)| self.cells_of(fixture).map(|cell| (name.into(), self.on_map(cell))))
            .collect()
    }
}
