"""The calls that dtil makes of a Python world and its policy. Each call and each reply is a line of JSON."""

from __future__ import annotations

import importlib
import inspect
import json
import random
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from dtil_agents import LARGEST, ContractError
from dtil_worlds import Moment, adapt


def load(path: str) -> Callable[..., Any]:
    module, _, name = path.partition(":")
    target: Any = importlib.import_module(module)
    if not hasattr(target, name) and name in gymnasium.registry:
        return lambda: gymnasium.make(name)
    for part in name.split("."):
        target = getattr(target, part)
    if not callable(target):
        raise ContractError(f"`{path}` is not a function or a class")
    return target  # type: ignore[no-any-return]


def required_arguments(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters)


class Calls:
    def __init__(self, env: Any = None, policy: Any = None) -> None:
        self.env = env
        self.policy = policy
        self.latest = Moment({}, {})

    def answer(self, line: str) -> str:
        name, argument = json.loads(line)
        try:
            return json.dumps({"Ok": getattr(self, name)(argument)})
        except ContractError as fault:
            return json.dumps({"Err": str(fault)})
        except (Exception, SystemExit):
            return json.dumps({"Err": "Python raised an exception\n" + traceback.format_exc().rstrip()})

    def open(self, factory: str | None) -> list[dict[str, Any]]:
        if factory is not None:
            self.env = load(factory)()
        self.world = adapt(self.env)
        return [agent.describe() for agent in self.world.agents]

    def reset(self, seed: int) -> list[dict[str, Any]]:
        # Worlds and policies often draw from the global generators, and many take only small seeds.
        seed %= 2**31
        random.seed(seed)
        np.random.seed(seed)
        return self.views(self.world.reset(seed))

    def step(self, actions: list[Any]) -> dict[str, Any]:
        pairs = zip(self.world.agents, actions, strict=True)
        moment = self.world.step({agent.name: agent.to_world(action) for agent, action in pairs if action is not None})
        rewards = [float(moment.rewards.get(agent.name, 0.0)) for agent in self.world.agents]
        if not all(abs(reward) < LARGEST for reward in rewards):
            raise ContractError(f"the rewards {rewards} are not all finite")
        wins = [info["won"] for info in moment.infos.values() if isinstance(info, Mapping) and "won" in info]
        return {
            "observations": self.views(moment),
            "rewards": rewards,
            "team_reward": rewards[0] if moment.shared_reward else sum(rewards),
            "terminated": moment.terminated,
            "truncated": moment.truncated,
            "won": any(wins) if wins else None,
        }

    def views(self, moment: Moment) -> list[dict[str, Any]]:
        for name in set(moment.observations) - {agent.name for agent in self.world.agents}:
            raise ContractError(f"agent {name} is not among `possible_agents`")
        self.latest = moment
        presences = dict.fromkeys(moment.waiting, "waiting") | dict.fromkeys(moment.finished, "finished")
        return [
            agent.view(moment.observations[agent.name], moment.infos.get(agent.name))
            if agent.name in moment.observations
            else {"values": [], "presence": presences.get(agent.name, "absent")}
            for agent in self.world.agents
        ]

    def open_policy(self, factory: str) -> None:
        make = load(factory)
        self.policy = make(self.env) if required_arguments(make) else make()

    def reset_policy(self, seed: int) -> None:
        if hasattr(self.policy, "reset"):
            self.policy.reset(*[seed % 2**31][: len(inspect.signature(self.policy.reset).parameters)])

    def act(self, _: None) -> list[dict[str, Any]]:
        agents, seen = self.world.agents, self.latest.observations
        observations = {agent.name: seen[agent.name] for agent in agents if agent.name in seen}
        actions = self.policy(*[observations, self.latest.infos][: max(1, required_arguments(self.policy))])
        if not isinstance(actions, Mapping) or not set(seen) <= set(actions):
            raise ContractError(f"the policy must return a dict with an action for each of {list(observations)}")
        subtasks = getattr(self.policy, "subtasks", None) or {}
        return [
            {
                "action": agent.from_policy(actions[agent.name]) if agent.name in seen else None,
                "subtask": None if subtasks.get(agent.name) is None else int(subtasks[agent.name]),
            }
            for agent in agents
        ]
