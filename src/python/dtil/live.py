"""Acting and watching, one step at a time.

A step is a dict by agent, and an agent that it leaves out is not there. Each value is an array, or an observation of
the environment that was given. For a team that learned from a table, it may be a dict of that table's columns, and the
step may be a DataFrame with a row for each agent.
"""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from . import _native
from ._values import identifier, unsigned
from ._worlds import module
from .errors import InputError, warn

Step: TypeAlias = Mapping[Any, Any] | pd.DataFrame
MASK = "action_mask"


class Members:
    """Turns steps into what the native module takes."""

    def __init__(self, description: Mapping[str, Any], env: Any) -> None:
        self.agents = description["agents"]
        self.names = [agent["name"] for agent in self.agents]
        self.column = description["columns"]["agent"] or "agent"
        self.world = {} if env is None else {agent.name: agent for agent in module("dtil_worlds").adapt(env).agents}

    def number(self, name: Any) -> int:
        if identifier(name) in self.names:
            return self.names.index(identifier(name))
        if name in self.world and len(self.world) == len(self.names):
            return list(self.world).index(name)
        raise InputError(f"there is no agent {name} among {', '.join(self.names)}")

    def by_agent(self, step: Step) -> Mapping[Any, Any]:
        if isinstance(step, Mapping):
            return step
        if not isinstance(step, pd.DataFrame):
            raise InputError(f"a step is a dict by agent, such as {{{self.names[0]!r}: ...}}, or a DataFrame")
        if self.column not in step and (len(step) > 1 or len(self.names) > 1):
            raise InputError(f"the rows need the column `{self.column}`, to say whose they are")
        names = step[self.column].tolist() if self.column in step else self.names
        if len(set(names)) < len(step):
            raise InputError("a step has one row for each agent, and this has two for one")
        return dict(zip(names, step.to_dict("records"), strict=False))

    def has_rows(self, step: Mapping[Any, Any]) -> bool:
        return not self.world and all(
            isinstance(seen, (Mapping, pd.Series)) and MASK not in seen for seen in step.values()
        )

    def seen(self, step: Mapping[Any, Any], infos: Mapping[Any, Any] | None) -> list[Any]:
        seen: list[Any] = [None] * len(self.names)
        for name, observation in step.items():
            info = (infos or {}).get(name) or {}
            if name in self.world:
                view = self.world[name].view(observation, info)
                seen[self.number(name)] = view["values"], view["mask"]
                continue
            if isinstance(observation, Mapping):
                observation, info = observation["observation"], observation
            mask = np.ravel(info[MASK]).astype(bool).tolist() if info.get(MASK) is not None else None
            seen[self.number(name)] = np.ravel(observation).astype(float).tolist(), mask
        return seen


def cells(step: Mapping[Any, Any]) -> list[tuple[str, dict[str, str | float]]]:
    def cell(value: Any) -> str | float:
        if isinstance(value, (int, float, np.number, np.bool_)):
            return float(value)
        return np.nan if value is None or value is pd.NA else str(value).strip()

    return [
        (identifier(name), {str(column): cell(value) for column, value in row.items()}) for name, row in step.items()
    ]


class Actor:
    """Plays a team. Get one from `Team.actor`. After each step, `subtasks` has what each agent is pursuing."""

    def __init__(self, team: _native.Team, description: Mapping[str, Any], env: Any, seed: int, temperature: float):
        self._native = _native.Actor(team, temperature)
        self._members = Members(description, env)
        self.subtasks: dict[Any, str] = {}
        self.reset(seed)

    def reset(self, seed: int = 0) -> None:
        """Starts an episode."""
        self._native.reset(unsigned("seed", seed))

    def pin(self, agent: Any, subtask: Any) -> None:
        """Holds an agent to a subtask, or frees it with None."""
        number = self._members.number(agent)
        names = self._members.agents[number]["subtasks"]
        if subtask is not None and identifier(subtask) not in names:
            raise InputError(f"there is no subtask {subtask} among {', '.join(names)}")
        self._native.pin(number, None if subtask is None else names.index(identifier(subtask)))

    def act(self, observations: Step, infos: Mapping[Any, Any] | None = None) -> dict[Any, Any]:
        """Each agent's action. An `action_mask` in its observation or its info is obeyed."""
        members = self._members
        step = members.by_agent(observations)
        numbers = {name: members.number(name) for name in step}
        if members.has_rows(step):
            decisions = json.loads(self._native.act_on_rows(list(numbers.values()), cells(step)))
        else:
            decisions = json.loads(self._native.act(members.seen(step, infos)))
        self.subtasks = {
            name: members.agents[own]["subtasks"][decisions[own]["subtask"]] for name, own in numbers.items()
        }
        return {name: self._action(name, own, decisions[own]["action"]) for name, own in numbers.items()}

    def _action(self, name: Any, number: int, action: Any) -> Any:
        if name in self._members.world:
            return self._members.world[name].to_world(action)
        if choices := self._members.agents[number]["space"].get("names", {}).get("choices"):
            named = [
                names[choice] if names else choice for names, choice in zip(choices, np.ravel(action), strict=True)
            ]
            return named if isinstance(action, list) else named[0]
        return np.array(action) if isinstance(action, list) else action


class Filter:
    """Tells each agent's subtask from the past alone, at a constant cost a step. Get one from `Team.filter`."""

    def __init__(self, team: _native.Team, description: Mapping[str, Any], env: Any) -> None:
        self._native = _native.Filter(team)
        self._warned: set[str] = set()
        self._members = Members(description, env)

    def reset(self) -> None:
        """Starts an episode."""
        self._native.reset()

    def step(
        self, observations: Step, actions: Mapping[Any, Any] | None = None, infos: Mapping[Any, Any] | None = None
    ) -> pd.DataFrame:
        """Takes in what each agent saw and did, and returns `agent, subtask, probability` and each `p_NAME`.

        An action that is left out is unknown. A table's rows hold their own actions. Under `movement`, the answer is
        about the step before, whose action these rows show. It warns once for each agent whose steps are unlike the
        training data.
        """
        members = self._members
        step = members.by_agent(observations)
        if members.has_rows(step):
            if actions is not None:
                raise InputError("a table's rows hold their own actions, so leave `actions` out")
            beliefs = self._native.step_rows(cells(step))
        else:
            done: list[Any] = [None] * len(members.names)
            for name, action in (actions or {}).items():
                done[members.number(name)] = None if action is None else np.ravel(action).astype(float).tolist()
            shares = self._native.step(members.seen(step, infos), done)
            numbers = map(members.number, step)
            beliefs = [list(zip(members.agents[own]["subtasks"], shares[own], strict=True)) for own in numbers]
        unlike = {agent: text for agent, text in self._native.warnings() if agent not in self._warned}
        self._warned.update(unlike)
        warn(("unlike_training_data", f"agent {agent}: {text}") for agent, text in unlike.items())
        rows = []
        for name, belief in zip(step, beliefs, strict=True):
            # Of two subtasks that were merged, the first has the probability of both.
            each = {f"p_{subtask}": max(share for other, share in belief if other == subtask) for subtask, _ in belief}
            subtask, probability = max(belief, key=lambda entry: entry[1])
            rows.append({"agent": name, "subtask": subtask, "probability": probability} | each)
        return pd.DataFrame(rows)
