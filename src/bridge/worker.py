"""Serves a PettingZoo parallel environment to dtil, as one line of JSON for each call and each reply."""

from __future__ import annotations

import contextlib
import faulthandler
import importlib
import inspect
import json
import os
import queue
import random
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TextIO

MASK = "action_mask"
LARGEST = 3.4028234e38
CLOSING_SECONDS = 2.0


class ContractError(Exception):
    """A fault that needs no traceback."""


def load(path: str) -> Callable[..., Any]:
    module, _, name = path.partition(":")
    target: Any = importlib.import_module(module)
    for part in name.split("."):
        target = getattr(target, part)
    if not callable(target):
        raise ContractError(f"`{path}` is not a function or a class")
    return target  # type: ignore[no-any-return]


class Agent:
    """Turns one agent's observations into flat lists, and flat actions into its own."""

    def __init__(self, env: Any, name: Any) -> None:
        from gymnasium import spaces

        self.name = name
        self.actions = env.action_space(name)
        self.observations = env.observation_space(name)
        if isinstance(self.observations, spaces.Dict) and MASK in self.observations.spaces:
            self.observations = spaces.Dict([item for item in self.observations.items() if item[0] != MASK])
        self.check_observations(self.observations)
        self.width = int(spaces.flatdim(self.observations))
        self.discrete = isinstance(self.actions, spaces.Discrete)
        if not self.discrete and not (isinstance(self.actions, spaces.Box) and self.actions.dtype.kind == "f"):  # type: ignore[union-attr]
            raise self.refuse("action", self.actions, "Discrete, or a Box of floats")

    def refuse(self, kind: str, space: Any, instead: str) -> ContractError:
        return ContractError(
            f"agent {self.name}: the {kind} space {type(space).__name__} is not supported ({space}); use {instead}"
        )

    def check_observations(self, space: Any) -> None:
        from gymnasium import spaces

        if isinstance(space, (spaces.Dict, spaces.Tuple)):
            for part in space.values() if isinstance(space, spaces.Dict) else space:
                self.check_observations(part)
        elif not isinstance(space, (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)):
            raise self.refuse("observation", space, "Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple")

    def describe(self) -> dict[str, Any]:
        actions: dict[str, Any]
        if self.discrete:
            actions = {"discrete": {"start": int(self.actions.start), "count": int(self.actions.n)}}
        else:
            low, high = (
                [max(-LARGEST, min(LARGEST, bound)) for bound in side.ravel().tolist()]
                for side in (self.actions.low, self.actions.high)
            )
            actions = {"continuous": {"low": low, "high": high}}
        return {"name": str(self.name), "observation_width": self.width, "actions": actions}

    def view(self, observation: Any, info: Any) -> dict[str, Any]:
        import numpy as np
        from gymnasium import spaces

        if isinstance(self.observations, spaces.Discrete) and not self.observations.contains(int(observation)):
            raise ContractError(f"agent {self.name}: the observation {observation} is outside {self.observations}")
        with np.errstate(over="ignore"):
            values = np.asarray(spaces.flatten(self.observations, observation), dtype=np.float32)
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ContractError(f"agent {self.name}: observation value {index} is {values[index]}, and must be finite")
        masks = (source.get(MASK) for source in (observation, info) if isinstance(source, Mapping))
        mask = next((np.ravel(mask).astype(bool).tolist() for mask in masks if mask is not None), None)
        return {"values": values.tolist(), "mask": mask, "presence": "present"}

    def to_world(self, action: Any) -> Any:
        import numpy as np

        if self.discrete:
            return action
        values = np.asarray(action, dtype=self.actions.dtype).reshape(self.actions.shape)
        return np.clip(values, self.actions.low, self.actions.high)

    def from_policy(self, action: Any) -> Any:
        import numpy as np

        values = np.ravel(action)
        if not np.isfinite(values).all() or (self.discrete and (values.size != 1 or values[0] % 1)):
            raise ContractError(f"agent {self.name}: the policy's action {action} is not in {self.actions}")
        return int(values[0]) if self.discrete else values.astype(float).tolist()


class World:
    """The calls that dtil makes."""

    def __init__(self) -> None:
        self.env: Any = None
        self.policy: Any = None
        self.agents: list[Agent] = []
        self.latest: dict[Any, Any] = {}
        self.infos: Mapping[Any, Any] = {}

    def open(self, factory: str) -> list[dict[str, Any]]:
        self.env = load(factory)()
        if hasattr(self.env, "agent_iter") or not hasattr(self.env, "possible_agents"):
            raise ContractError(
                f"`{factory}` made a {type(self.env).__name__}, not a PettingZoo parallel environment with "
                "`possible_agents`; for an AEC one, use its `parallel_env`, or `aec_to_parallel`"
            )
        self.agents = [Agent(self.env, name) for name in self.env.possible_agents]
        return [agent.describe() for agent in self.agents]

    def reset(self, seed: int) -> list[dict[str, Any]]:
        import numpy as np

        # Worlds and policies often draw from the global generators, and many take only small seeds.
        seed %= 2**31
        random.seed(seed)
        np.random.seed(seed)
        reply = self.env.reset(seed=seed)
        if not isinstance(reply, tuple) or len(reply) != 2:
            raise ContractError("`reset` must return (observations, infos)")
        return self.views(reply[0], reply[1], set(self.env.agents), set())

    def step(self, actions: list[Any]) -> dict[str, Any]:
        pairs = zip(self.agents, actions, strict=True)
        sent = {agent.name: agent.to_world(action) for agent, action in pairs if action is not None}
        reply = self.env.step(sent)
        if not isinstance(reply, tuple) or len(reply) != 5:
            raise ContractError("`step` must return (observations, rewards, terminations, truncations, infos)")
        observations, rewards, terminations, truncations, infos = reply
        finished = {name for name in terminations if terminations[name]}
        live = {name for name in self.env.agents if name not in finished and not truncations.get(name)}
        terminated = not live and all(name in finished or not truncations.get(name) for name in sent)
        shown = live or {name for name in sent if name in observations and (terminated or name not in finished)}
        amounts = [float(rewards.get(agent.name, 0.0)) for agent in self.agents]
        if not all(abs(amount) < LARGEST for amount in amounts):
            raise ContractError(f"the rewards {amounts} are not all finite")
        wins = [info["won"] for info in infos.values() if isinstance(info, Mapping) and "won" in info]
        return {
            "observations": self.views(observations, infos, shown, finished),
            "rewards": amounts,
            "team_reward": sum(amounts),
            "terminated": terminated,
            "truncated": not live and not terminated,
            "won": any(wins) if wins else None,
        }

    def views(self, observations: Any, infos: Any, shown: set[Any], finished: set[Any]) -> list[dict[str, Any]]:
        for name in shown - {agent.name for agent in self.agents}:
            raise ContractError(f"agent {name} is not among `possible_agents`")
        for name in shown - set(observations):
            raise ContractError(f"agent {name} is in `agents`, but has no observation")
        self.latest = {agent.name: observations[agent.name] for agent in self.agents if agent.name in shown}
        self.infos = infos or {}
        return [
            agent.view(observations[agent.name], self.infos.get(agent.name))
            if agent.name in shown
            else {"values": [], "presence": "finished" if agent.name in finished else "absent"}
            for agent in self.agents
        ]

    def open_policy(self, factory: str) -> None:
        make = load(factory)
        self.policy = make(self.env) if required_arguments(make) else make()

    def reset_policy(self, seed: int) -> None:
        if hasattr(self.policy, "reset"):
            self.policy.reset(*[seed % 2**31][: len(inspect.signature(self.policy.reset).parameters)])

    def act(self, _: None) -> list[dict[str, Any]]:
        actions = self.policy(*[dict(self.latest), self.infos][: max(1, required_arguments(self.policy))])
        if not isinstance(actions, Mapping) or not set(self.latest) <= set(actions):
            raise ContractError(f"the policy must return a dict with an action for each of {list(self.latest)}")
        subtasks = getattr(self.policy, "subtasks", None) or {}
        return [
            {
                "action": agent.from_policy(actions[agent.name]) if agent.name in self.latest else None,
                "subtask": None if subtasks.get(agent.name) is None else int(subtasks[agent.name]),
            }
            for agent in self.agents
        ]


def required_arguments(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters)


def take_pipes() -> tuple[TextIO, TextIO]:
    """Keeps standard input and output for the protocol, so that whatever the world prints goes to standard error."""
    calls, replies = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return calls, replies


def listen(calls: TextIO) -> Iterator[str]:
    """Yields calls. When dtil goes away, it ends this process and its children, even if the world hangs."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def watch() -> None:
        for line in calls:
            lines.put(line)
        lines.put("")
        time.sleep(CLOSING_SECONDS)
        leave()

    threading.Thread(target=watch, daemon=True).start()
    return iter(lines.get, "")


def leave() -> None:
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def main() -> None:
    calls, replies = take_pipes()
    faulthandler.enable()
    world = World()
    for line in listen(calls):
        name, argument = json.loads(line)
        try:
            reply = json.dumps({"Ok": getattr(world, name)(argument)})
        except ContractError as fault:
            reply = json.dumps({"Err": str(fault)})
        except BaseException:  # A world that calls sys.exit has failed too.
            reply = json.dumps({"Err": "Python raised an exception\n" + traceback.format_exc().rstrip()})
        with contextlib.suppress(BrokenPipeError):
            print(reply, file=replies, flush=True)
    with contextlib.suppress(Exception):
        world.env.close()
        sys.stdout.flush()
    leave()


if __name__ == "__main__":
    main()
