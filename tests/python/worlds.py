"""PettingZoo environments that use every corner of the contract, or break it."""

import atexit
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Env, spaces
from pettingzoo import ParallelEnv

ByAgent = dict[str, Any]


class Motley(ParallelEnv):  # type: ignore[misc]
    """Six noisy steps. `late` joins at step 2, and `brief` terminates after step 3. The rest are truncated."""

    def __init__(self) -> None:
        self.possible_agents = ["grid", "brief", "late"]
        seen = spaces.Dict({"observation": spaces.Discrete(3, start=4), "action_mask": spaces.MultiBinary(2)})
        self.observation_spaces: ByAgent = {
            "grid": spaces.Box(-9, 9, (2, 3)),
            "brief": seen,
            "late": spaces.Discrete(2),
        }
        push = spaces.Box(np.float32([[10], [-np.inf]]), np.float32([[20], [0]]))  # type: ignore[arg-type]
        self.action_spaces: ByAgent = {
            "grid": push,
            "brief": spaces.Discrete(2, start=-1),
            "late": spaces.Discrete(3, start=5),
        }
        self.total = 0

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def view(self) -> tuple[ByAgent, ByAgent]:
        print('{"Ok": "not a reply"}')
        os.write(1, b"\xff half a line")
        seen = {
            "grid": np.arange(6, dtype=np.float32).reshape(2, 3) + self.shift,
            "brief": {"observation": 4 + self.time % 3, "action_mask": np.int8([self.time % 2, 1])},  # type: ignore[arg-type]
            "late": 1,
        }
        return seen, {"grid": {}, "brief": {}, "late": {"action_mask": [0, 1, 1]}}

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        self.agents, self.time, self.shift = ["grid", "brief"], 0, np.float32(np.random.default_rng(seed).random())
        return self.view()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        assert set(actions) == set(self.agents)
        assert all(self.action_space(name).contains(action) for name, action in actions.items())
        assert actions.get("late") != 5 and (self.time % 2 or actions.get("brief") != -1)
        self.time, self.total = self.time + 1, self.total + 1
        if self.total == 120:
            self.break_down()
        terminations = {name: name == "brief" and self.time == 4 for name in actions}
        self.agents = [name for name in actions if not terminations[name] and self.time < 6] + ["late"] * (
            self.time == 2
        )
        seen, infos = self.view()
        return seen, dict.fromkeys(actions, 1.0), terminations, dict.fromkeys(actions, self.time == 6), infos

    def break_down(self) -> None:
        fault = Path("fault").read_text() if Path("fault").exists() else ""
        if not fault:
            return
        helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
        Path("pids.partial").write_text(f"{os.getpid()} {helper.pid}")
        Path("pids.partial").rename("pids")
        if fault == "raise":
            raise ValueError("the arm is stuck")
        if fault == "die":
            os._exit(3)
        if fault == "nan":
            self.shift = np.float32("nan")
        if fault == "hang":
            time.sleep(300)


def wordy() -> Motley:
    world = Motley()
    world.observation_spaces["late"] = spaces.Text(5)
    return world


def talkative() -> Motley:
    world = Motley()
    world.action_spaces["late"] = spaces.Text(5)
    return world


def balancer() -> Any:
    return lambda observations: {name: int(seen[2] + seen[3] > 0) for name, seen in observations.items()}


def wrapped_tic_tac_toe() -> Any:
    from pettingzoo.classic import tictactoe_v3
    from pettingzoo.utils.conversions import turn_based_aec_to_parallel

    return turn_based_aec_to_parallel(tictactoe_v3.env())


class Switchboard(Env[Any, Any]):
    """Ten steps for two agents whose actions have several parts, each with a mask in Gymnasium's form."""

    def __init__(self) -> None:
        self.observation_space = spaces.Tuple([spaces.Box(0, 1, (1,))] * 2)
        self.action_space = spaces.Tuple([spaces.MultiDiscrete([3, 2], start=[1, -1]), spaces.MultiBinary(2)])
        self.info = {"action_mask": ((np.array([1, 0, 1]), np.array([1, 1])), np.array([2, 1]))}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, ByAgent]:
        super().reset(seed=seed)
        self.time = 0
        return self.np_random.random((2, 1)), self.info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, ByAgent]:
        assert self.action_space.contains(action)
        self.time += 1
        return self.np_random.random((2, 1)), 1.0, False, self.time == 10, self.info


class Unseeded(Switchboard):
    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, ByAgent]:
        return super().reset()


class Slow(Switchboard):
    """It takes three seconds to launch and as long to close, and never flushes its log."""

    def __init__(self) -> None:
        super().__init__()
        self.log = Path("log").open("w")  # noqa: SIM115
        self.log.write("opened")
        atexit.register(self.log.write, " exited")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, ByAgent]:
        time.sleep(3)
        return super().reset(seed=seed)

    def close(self) -> None:
        time.sleep(3)
        self.log.write(" closed")


class Drifting(Env[Any, Any]):
    """A walk with noise from NumPy's global generator. It notes the process that it is in."""

    def __init__(self, length: int = 10) -> None:
        self.observation_space, self.action_space = spaces.Box(-99, 99, (1,)), spaces.Discrete(2)
        self.length, self.place = length, np.zeros(1)
        with Path("pids").open("a") as pids:
            print(os.getpid(), file=pids)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, ByAgent]:
        self.time, self.place[0] = 0, np.random.random()
        return self.place.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, ByAgent]:
        self.time += 1
        self.place += action - np.random.random()
        return self.place.copy(), 0.0, False, self.time == self.length, {}


class DriftingInGlobal(Drifting):
    """The same, but all copies in a process have one place."""

    PLACE = np.zeros(1)

    def __init__(self) -> None:
        super().__init__()
        self.place = self.PLACE


def only_once() -> Drifting:
    Path("the robot is taken").touch(exist_ok=False)
    return Drifting()
