"""Gives PettingZoo's parallel and turn-based environments, and Gymnasium's, one way to be reset and stepped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dtil_agents import MASK, Agent, ContractError
from gymnasium import spaces

ByAgent = dict[Any, Any]


@dataclass
class Moment:
    """A world after a reset or a step. An agent with no observation waits, has finished, or is absent."""

    observations: ByAgent
    infos: ByAgent
    rewards: ByAgent = field(default_factory=dict)
    waiting: set[Any] = field(default_factory=set)
    finished: set[Any] = field(default_factory=set)
    terminated: bool = False
    truncated: bool = False
    shared_reward: bool = False


def unpack(reply: Any, call: str, *names: str) -> tuple[Any, ...]:
    if not isinstance(reply, tuple) or len(reply) != len(names):
        raise ContractError(f"`{call}` must return ({', '.join(names)})")
    return reply


class Parallel:
    """All live agents act at once."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.agents = [Agent(name, env.observation_space(name), env.action_space(name)) for name in env.possible_agents]

    def reset(self, seed: int) -> Moment:
        observations, infos = unpack(self.env.reset(seed=seed), "reset", "observations", "infos")
        return self.ongoing(observations, infos or {}, set(self.env.agents))

    def step(self, actions: ByAgent) -> Moment:
        before = set(self.env.agents)
        names = ("observations", "rewards", "terminations", "truncations", "infos")
        observations, rewards, terminations, truncations, infos = unpack(self.env.step(actions), "step", *names)
        finished = {name for name in terminations if terminations[name]}
        live = {name for name in self.env.agents if name not in finished and not truncations.get(name)}
        if live:
            moment = self.ongoing(observations, infos or {}, live)
        else:
            terminated = all(name in finished or not truncations.get(name) for name in actions)
            shown = {name for name in before if name in observations and (terminated or name not in finished)}
            last = {name: observations[name] for name in shown}
            moment = Moment(last, infos or {}, terminated=terminated, truncated=not terminated)
        moment.rewards, moment.finished = rewards, finished
        return moment

    def ongoing(self, observations: ByAgent, infos: ByAgent, live: set[Any]) -> Moment:
        for name in live - set(observations):
            raise ContractError(f"agent {name} is in `agents`, but has no observation")
        return Moment({name: observations[name] for name in live}, infos)


class TurnBased:
    """One agent acts at each step, and the others wait."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.agents = [Agent(name, env.observation_space(name), env.action_space(name)) for name in env.possible_agents]

    def reset(self, seed: int) -> Moment:
        self.env.reset(seed=seed)
        return self.next_turn({})

    def step(self, actions: ByAgent) -> Moment:
        self.env.step(actions[self.env.agent_selection])
        return self.next_turn(dict(self.env.rewards))

    def next_turn(self, rewards: ByAgent) -> Moment:
        env, last, infos = self.env, {}, dict(self.env.infos)
        finished = {name for name in env.agents if env.terminations[name]}
        # An agent whose part is over leaves by taking one more turn, with no action.
        while env.agents and (env.terminations[name := env.agent_selection] or env.truncations[name]):
            last[name] = env.observe(name)
            env.step(None)
        if env.agents:
            name = env.agent_selection
            waiting = {other for other in env.agents if not env.terminations[other] and not env.truncations[other]}
            return Moment({name: env.observe(name)}, infos | env.infos, rewards, waiting - {name}, finished)
        terminated = set(last) <= finished
        shown = {name: seen for name, seen in last.items() if seen is not None and (terminated or name not in finished)}
        return Moment(shown, infos, rewards, set(), finished, terminated, not terminated)


class Gymnasium:
    """A team of one, or of several where both spaces are tuples with an entry for each agent."""

    def __init__(self, env: Any) -> None:
        self.env = env
        both = (env.observation_space, env.action_space)
        self.is_team = all(isinstance(space, spaces.Tuple) for space in both) and len(both[0]) == len(both[1])
        pairs = zip(*both, strict=True) if self.is_team else [both]
        self.agents = [Agent(f"agent_{number}", *pair) for number, pair in enumerate(pairs)]
        self.live: list[str] = []
        self.idle: ByAgent = {}

    def reset(self, seed: int) -> Moment:
        observation, info = unpack(self.env.reset(seed=seed), "reset", "observation", "info")
        self.live = [agent.name for agent in self.agents]
        return Moment(self.each(observation, "observations"), self.infos(info))

    def step(self, actions: ByAgent) -> Moment:
        # A tuple needs an entry for an agent that is done too, so it repeats its last action.
        self.idle |= actions
        joint = tuple(self.idle[agent.name] for agent in self.agents)
        names = ("observation", "reward", "terminated", "truncated", "info")
        reply = unpack(self.env.step(joint if self.is_team else joint[0]), "step", *names)
        observations = self.each(reply[0], "observations")
        rewards, terminations, truncations = (self.spread(reply[index], names[index]) for index in (1, 2, 3))
        finished = {name for name in terminations if terminations[name]}
        self.live = [name for name in self.live if name not in finished and not truncations[name]]
        terminated = not self.live and set(actions) <= finished
        shown = self.live or [name for name in actions if terminated or name not in finished]
        moment = Moment({name: observations[name] for name in shown}, self.infos(reply[4]), rewards, set(), finished)
        moment.terminated, moment.truncated = terminated, not self.live and not terminated
        moment.shared_reward = np.size(reply[1]) == 1
        return moment

    def each(self, values: Any, what: str) -> ByAgent:
        values = values if self.is_team else [values]
        if len(values) != len(self.agents):
            raise ContractError(f"the world gave {len(values)} {what} for {len(self.agents)} agents")
        return {agent.name: value for agent, value in zip(self.agents, values, strict=True)}

    def spread(self, values: Any, what: str) -> ByAgent:
        """One value stands for the whole team."""
        if np.size(values) == 1:
            return {agent.name: np.ravel(values)[0] for agent in self.agents}
        if not self.is_team:
            raise ContractError(f"the world gave {np.size(values)} values as its {what}, for one agent")
        return self.each(np.ravel(values), f"values as its {what}")

    def infos(self, info: Any) -> ByAgent:
        info = info if isinstance(info, Mapping) else {}
        if info.get(MASK) is None:
            return {agent.name: info for agent in self.agents}
        return {name: {**info, MASK: mask} for name, mask in self.each(info[MASK], "action masks").items()}


def adapt(env: Any) -> Parallel | TurnBased | Gymnasium:
    # This wrapper of PettingZoo's asks every agent for an action, and uses only one.
    if type(env).__name__ == "turn_based_aec_to_parallel_wrapper":
        return TurnBased(env.aec_env)
    if hasattr(env, "possible_agents"):
        return TurnBased(env) if hasattr(env, "agent_iter") else Parallel(env)
    if isinstance(getattr(env, "action_space", None), spaces.Space) and not hasattr(env, "single_action_space"):
        return Gymnasium(env)
    raise ContractError(
        f"a {type(env).__name__} is neither a PettingZoo environment with `possible_agents`, "
        "nor one Gymnasium environment with Gymnasium's spaces"
    )
