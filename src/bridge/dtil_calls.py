"""The calls that dtil makes of a Python world and its policy. Each call and each reply is a line of JSON."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import inspect
import json
import random
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np
from dtil_agents import LARGEST, ContractError
from dtil_worlds import Moment, adapt


@functools.cache
def import_file(file: Path) -> ModuleType:
    """Imports a file so that it can import its neighbours, as it could if Python ran it."""
    name = file.stem if file.stem not in sys.modules else f"dtil_file_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    if not file.is_file() or spec is None or spec.loader is None:
        raise ContractError(f"there is no Python file {file}")
    sys.path.insert(0, str(file.parent))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(":")
    is_file = module.endswith(".py") or Path(module).name != module
    target: Any = import_file(Path(module).expanduser().resolve()) if is_file else importlib.import_module(module)
    if not hasattr(target, name) and name in gymnasium.registry:
        return functools.partial(gymnasium.make, name)
    for part in name.split("."):
        target = getattr(target, part)
    if not callable(target):
        raise ContractError(f"`{path}` is not a function or a class")
    return target  # type: ignore[no-any-return]


def required_arguments(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters)


class Server:
    """Hands each call to one of the worlds in this process."""

    def __init__(self) -> None:
        self.worlds = [Calls()]
        self.active = 0
        self.generator_states: dict[int, tuple[Any, Any]] = {}

    def answer(self, line: str) -> str:
        call: tuple[str, Any, int] = json.loads(line)
        name, argument, world = call
        if world == len(self.worlds):
            self.worlds.append(Calls())
        if world != self.active:
            self.activate(world)
        return self.worlds[world].answer(name, argument)

    def activate(self, world: int) -> None:
        """Gives a world its own state of the global generators, so that its neighbours do not change its draws."""
        self.generator_states[self.active] = random.getstate(), np.random.get_state()
        if world in self.generator_states:
            random.setstate(self.generator_states[world][0])
            np.random.set_state(self.generator_states[world][1])
        self.active = world


class Calls:
    def __init__(self, env: Any = None, policy: Any = None) -> None:
        self.env = env
        self.policy = policy
        self.latest = Moment({}, {})

    def answer(self, name: str, argument: Any) -> str:
        try:
            return json.dumps({"Ok": getattr(self, name)(argument)})
        except ContractError as fault:
            return json.dumps({"Err": str(fault)})
        except (Exception, SystemExit) as cause:
            report = "Python raised an exception\n" + traceback.format_exc().rstrip()
            if isinstance(cause, ModuleNotFoundError):
                report += f"\n{sys.executable} lacks `{cause.name}`; install it there, add its folder to PYTHONPATH, "
                report += "or give the path of another Python"
            return json.dumps({"Err": report})

    def open(self, factory: tuple[str, dict[str, Any]] | None) -> list[dict[str, Any]]:
        if factory is not None:
            path, arguments = factory
            self.env = load(path)(**arguments)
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
