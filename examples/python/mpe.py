"""Two worlds from `mpe2`, each with a scripted expert.

PYTHONPATH=examples/python dtil demos --env python:mpe:spread --policy mpe:SpreadExpert --out spread.npz
"""

from itertools import permutations
from typing import Any

import numpy as np
from mpe2 import simple_speaker_listener_v4, simple_spread_v4
from numpy.typing import NDArray

Array = NDArray[np.float32]

# How far an agent would coast at its present velocity, in units of that velocity.
COASTING = 0.3
CLOSE_ENOUGH = 0.08


def spread() -> Any:
    """Three agents with discrete actions must cover three landmarks."""
    return simple_spread_v4.parallel_env()


def speaker_listener() -> Any:
    """A speaker that cannot move tells a listener which landmark to reach. Actions are continuous."""
    return simple_speaker_listener_v4.parallel_env(continuous_actions=True)


def push_toward(landmark: int, seen: Array) -> int:
    gap = seen[4:10].reshape(3, 2)[landmark] - COASTING * seen[:2]
    axis = int(np.abs(gap).argmax())
    return 0 if abs(gap[axis]) < CLOSE_ENOUGH else 1 + 2 * axis + int(gap[axis] > 0)


class SpreadExpert:
    """Each agent has a landmark of its own. Its subtasks are to steer there, and to coast."""

    def __init__(self) -> None:
        self.subtasks: dict[str, int] = {}

    def __call__(self, observations: dict[str, Array]) -> dict[str, int]:
        actions = {name: push_toward(index, seen) for index, (name, seen) in enumerate(observations.items())}
        self.subtasks = {name: int(action == 0) for name, action in actions.items()}
        return actions


class AssigningExpert:
    """A better spread team, and a harder one to learn. A subtask is the landmark that the shortest assignment gives."""

    def __init__(self) -> None:
        self.subtasks: dict[str, int] = {}

    def __call__(self, observations: dict[str, Array]) -> dict[str, int]:
        self.subtasks = {name: self.assign(seen) for name, seen in observations.items()}
        return {name: push_toward(self.subtasks[name], seen) for name, seen in observations.items()}

    def assign(self, seen: Array) -> int:
        landmarks, team = seen[4:10].reshape(3, 2), np.vstack([np.zeros(2), seen[10:14].reshape(2, 2)])
        return min(
            permutations(range(3)), key=lambda order: np.linalg.norm(landmarks[list(order)] - team, axis=1).sum()
        )[0]


class SpeakerListenerExpert:
    """Both agents' subtask is the goal landmark. The listener's is unknown until it has heard it."""

    def __init__(self) -> None:
        self.subtasks: dict[str, int | None] = {}

    def __call__(self, observations: dict[str, Array]) -> dict[str, Any]:
        goal, seen = int(observations["speaker_0"].argmax()), observations["listener_0"]
        velocity, landmarks, message = seen[:2], seen[2:8].reshape(3, 2), seen[8:]
        heard = int(message.argmax()) if message.any() else None
        self.subtasks = {"speaker_0": goal, "listener_0": heard}
        target = landmarks.mean(axis=0) if heard is None else landmarks[heard]
        x, y = np.clip(3 * (target - COASTING * velocity), -1, 1)
        return {"speaker_0": np.eye(3)[goal], "listener_0": np.maximum(0, [0, -x, x, -y, y])}
