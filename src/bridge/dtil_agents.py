"""Translates between one agent's Gymnasium spaces and dtil's flat lists."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

MASK = "action_mask"
LARGEST = 3.4028234e38


class ContractError(Exception):
    """A fault that needs no traceback."""


class Agent:
    """Turns one agent's observations into flat lists, and flat actions into its own."""

    def __init__(self, name: Any, observations: Any, actions: Any) -> None:
        self.name = name
        self.actions = actions
        self.observations = observations
        if isinstance(observations, spaces.Dict) and MASK in observations.spaces:
            self.observations = spaces.Dict([item for item in observations.items() if item[0] != MASK])
        self.check_observations(self.observations)
        self.parts = discrete_parts(actions)
        if not self.parts and not (isinstance(actions, spaces.Box) and np.dtype(actions.dtype).kind == "f"):
            raise self.refuse("action", actions, "Discrete, MultiDiscrete, MultiBinary, or a Box of floats")

    def refuse(self, kind: str, space: Any, instead: str) -> ContractError:
        return ContractError(
            f"agent {self.name}: the {kind} space {type(space).__name__} is not supported ({space}); use {instead}"
        )

    def check_observations(self, space: Any) -> None:
        if isinstance(space, (spaces.Dict, spaces.Tuple)):
            for part in space.values() if isinstance(space, spaces.Dict) else space:
                self.check_observations(part)
        elif not isinstance(space, (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)):
            raise self.refuse("observation", space, "Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple")

    def describe(self) -> dict[str, Any]:
        actions: dict[str, Any]
        if len(self.parts) == 1:
            actions = {"discrete": {"start": self.parts[0][0], "count": self.parts[0][1]}}
        elif self.parts:
            actions = {"multi_discrete": {"parts": self.parts}}
        else:
            low, high = (
                [max(-LARGEST, min(LARGEST, bound)) for bound in side.ravel().tolist()]
                for side in (self.actions.low, self.actions.high)
            )
            actions = {"continuous": {"low": low, "high": high}}
        return {"name": str(self.name), "observation_width": int(spaces.flatdim(self.observations)), "actions": actions}

    def view(self, observation: Any, info: Any) -> dict[str, Any]:
        if isinstance(self.observations, spaces.Discrete) and not self.observations.contains(int(observation)):
            raise ContractError(f"agent {self.name}: the observation {observation} is outside {self.observations}")
        with np.errstate(over="ignore"):
            values = np.asarray(spaces.flatten(self.observations, observation), dtype=np.float32)
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ContractError(f"agent {self.name}: observation value {index} is {values[index]}, and must be finite")
        masks = (source.get(MASK) for source in (observation, info) if isinstance(source, Mapping))
        mask = next((self.flat_mask(mask) for mask in masks if mask is not None), None)
        return {"values": values.tolist(), "mask": mask, "presence": "present"}

    def flat_mask(self, mask: Any) -> list[bool]:
        entries = leaves(mask)
        if isinstance(self.actions, spaces.MultiBinary) and len(entries) == len(self.parts):
            # Gymnasium's code for a bit: 0 and 1 fix it, and 2 leaves it free.
            return [entry in (bit, 2) for entry in entries for bit in (0, 1)]
        return [bool(entry) for entry in entries]

    def to_world(self, action: Any) -> Any:
        if isinstance(self.actions, spaces.Discrete):
            return action
        if isinstance(self.actions, spaces.Tuple):
            return tuple(np.ravel(action).tolist())
        values = np.asarray(action, dtype=self.actions.dtype).reshape(self.actions.shape)
        return values if self.parts else np.clip(values, self.actions.low, self.actions.high)

    def from_policy(self, action: Any) -> Any:
        values = np.ravel(action).astype(float)
        if not np.isfinite(values).all() or (self.parts and (values.size != len(self.parts) or (values % 1).any())):
            raise ContractError(f"agent {self.name}: the policy's action {action} is not in {self.actions}")
        return int(values[0]) if len(self.parts) == 1 else values.tolist()


def discrete_parts(space: Any) -> list[tuple[int, int]]:
    """The first value and the count of each discrete choice. A space of another kind has none."""
    if isinstance(space, spaces.Discrete):
        return [(int(space.start), int(space.n))]
    if isinstance(space, spaces.MultiDiscrete):
        starts = np.ravel(getattr(space, "start", np.zeros_like(space.nvec)))
        return list(zip(starts.tolist(), space.nvec.ravel().tolist(), strict=True))
    if isinstance(space, spaces.MultiBinary):
        return [(0, 2)] * int(np.prod(space.shape))
    if isinstance(space, spaces.Tuple) and all(isinstance(part, spaces.Discrete) for part in space):
        return [discrete_parts(part)[0] for part in space]
    return []


def leaves(nested: Any) -> list[Any]:
    """The mask of a MultiDiscrete space is a tuple of arrays, which may differ in length."""
    if isinstance(nested, (tuple, list)):
        return [leaf for part in nested for leaf in leaves(part)]
    return list(np.ravel(nested).tolist())
