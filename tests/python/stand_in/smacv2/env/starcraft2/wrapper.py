"""A stand-in with the interface of `smacv2`. Every second battle is won in two steps, and the rest time out."""

from typing import Any

import numpy as np


class StarCraftCapabilityEnvWrapper:
    def __init__(self, capability_config: dict[str, Any], map_name: str) -> None:
        assert map_name in ("10gen_terran", "10gen_protoss")
        self.units, self.battles, self.time = capability_config["n_units"], 0, 0

    def get_env_info(self) -> dict[str, int]:
        return {"n_agents": self.units, "n_actions": 11, "obs_shape": 7, "episode_limit": 4}

    def reset(self) -> None:
        self.battles, self.time = self.battles + 1, 0

    def get_obs(self) -> list[Any]:
        return [np.full(7, self.time, np.float32)] * self.units

    def get_avail_agent_actions(self, unit: int) -> list[int]:
        return [1] + [0] * 10 if unit == 0 and self.time > 0 else [0] + [1] * 10

    def step(self, actions: list[int]) -> tuple[float, bool, dict[str, bool]]:
        assert all(self.get_avail_agent_actions(unit)[action] for unit, action in enumerate(actions))
        self.time += 1
        won = self.battles % 2 == 0 and self.time == 2
        return 1.0, won or self.time == 4, {"battle_won": True} if won else {}

    def close(self) -> None:
        self.time = 0
