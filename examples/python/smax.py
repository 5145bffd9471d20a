"""Five-against-five combat on SMAX, from `jaxmarl`, as a PettingZoo parallel environment.

PYTHONPATH=examples/python dtil demos --env python:smax:Smax --policy smax:Heuristic --out smax.npz
"""

from typing import Any

import jax
import numpy as np
from gymnasium import spaces
from jaxmarl.environments.smax import HeuristicEnemySMAX, map_name_to_scenario
from jaxmarl.environments.smax.heuristic_enemy import create_heuristic_policy, get_heuristic_policy_initial_state
from pettingzoo import ParallelEnv

# One small step at a time gains nothing from JAX's background thread, and pays for each hand-over.
jax.config.update("jax_cpu_enable_async_dispatch", False)

STOP = 4

ByAgent = dict[str, Any]


class Rules:
    """The `smacv2_5_units` scenario as compiled functions, which hold no state."""

    def __init__(self) -> None:
        self.game = HeuristicEnemySMAX(scenario=map_name_to_scenario("smacv2_5_units"), walls_cause_death=True)
        self.agents = list(self.game.agents)
        self.begin, self.advance = jax.jit(self._begin), jax.jit(self._advance)

    def _view(self, observations: ByAgent, state: Any) -> tuple[Any, ...]:
        masks = self.game.get_avail_actions(state)
        stacked = (jax.numpy.stack([each[name] for name in self.agents]) for each in (observations, masks))
        return (*stacked, state.state.unit_alive)

    def _begin(self, seed: int) -> tuple[Any, ...]:
        key, first = jax.random.split(jax.random.PRNGKey(seed))
        observations, state = self.game.reset(first)
        return key, state, self._view(observations, state)

    def _advance(self, key: Any, state: Any, actions: Any) -> tuple[Any, ...]:
        key, now = jax.random.split(key)
        named = dict(zip(self.agents, actions, strict=True))
        observations, state, rewards, dones, _ = self.game.step_env(now, state, named)
        return key, state, self._view(observations, state), rewards[self.agents[0]], dones["__all__"]


# Compiling takes seconds, so the copies of the world in one process share the result.
RULES = Rules()


class Smax(ParallelEnv):  # type: ignore[misc]
    """A dead unit leaves, and the living share the team's reward."""

    def __init__(self) -> None:
        self.game = RULES.game
        self.possible_agents = list(RULES.agents)
        self.agents: list[str] = []

    def observation_space(self, agent: str) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, self.game.observation_space(agent).shape)

    def action_space(self, agent: str) -> Any:
        return spaces.Discrete(int(self.game.action_space(agent).n))

    def _by_agent(self, view: tuple[Any, ...]) -> tuple[ByAgent, ByAgent]:
        observations, masks, alive = map(np.asarray, view)
        team = len(self.possible_agents)
        self.alive = dict(zip(self.possible_agents, alive[:team], strict=True))
        self.enemies_alive = bool(alive[team:].any())
        won = any(self.alive.values()) and not self.enemies_alive
        infos = {name: {"action_mask": mask, "won": won} for name, mask in zip(self.alive, masks, strict=True)}
        return dict(zip(self.alive, observations, strict=True)), infos

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        self.key, self.state, view = RULES.begin(seed or 0)
        self.agents = list(self.possible_agents)
        return self._by_agent(view)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        chosen = np.array([actions.get(name, STOP) for name in self.possible_agents], dtype=np.int32)
        self.key, self.state, view, reward, done = RULES.advance(self.key, self.state, chosen)
        observations, infos = self._by_agent(view)
        terminations = {name: not (self.alive[name] and self.enemies_alive) for name in self.agents}
        truncations = {name: bool(done) and not terminations[name] for name in self.agents}
        rewards = dict.fromkeys(self.agents, float(reward) / len(self.agents))
        self.agents = [name for name in self.agents if not (terminations[name] or truncations[name])]
        return observations, rewards, terminations, truncations, infos


class Heuristic:
    """SMAX's own scripted policy, playing our side. It stops where it would take an unavailable action."""

    def __init__(self, env: Smax) -> None:
        self.choose = jax.jit(create_heuristic_policy(env.game._env, 0))
        self.names = env.possible_agents
        self.reset(0)

    def reset(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.states = {name: get_heuristic_policy_initial_state() for name in self.names}

    def __call__(self, observations: ByAgent, infos: ByAgent) -> dict[str, int]:
        actions = {}
        for name, seen in observations.items():
            key = self.rng.integers(2**32, size=2, dtype=np.uint32)
            action, self.states[name] = self.choose(key, self.states[name], seen)
            actions[name] = int(action) if infos[name]["action_mask"][int(action)] else STOP
        return actions
