"""A stand-in for `smacv2`, with its interface and two of its habits.

Every second finished battle is won in two steps, and the rest time out. Enemy 0 is in sight, and enemy 1 never is.
"""

from typing import Any

import numpy as np


class Battle:
    def __init__(self, units: int) -> None:
        self.units, self.time, self.finished, self.launches, self.max_reward = units, 0, 0, 0, 0.0
        self._episode_count = 0

    def reset(self) -> None:
        # Until an episode has finished, the package launches a game and counts the enemies' health again.
        if self._episode_count == 0:
            self.launches += 1
            self.max_reward += 1
        self.time = 0
        self.obs_enemies = np.zeros((2, self.units))

    def get_obs_agent(self, unit: int) -> Any:
        enemies = np.zeros(2, np.float32)
        for enemy, is_in_sight in enumerate([True, False]):
            if is_in_sight:
                enemies[enemy] = self.obs_enemies[enemy, unit] = 1
            # The package starts the whole array again, and not only this enemy's row.
            if self.obs_enemies[enemy, unit] == 0:
                enemies = np.zeros(2, np.float32)
        return np.concatenate([enemies, np.full(5, self.time, np.float32)])


class StarCraftCapabilityEnvWrapper:
    def __init__(self, capability_config: dict[str, Any], map_name: str) -> None:
        assert map_name in ("10gen_terran", "10gen_protoss")
        self.env = Battle(capability_config["n_units"])

    def get_env_info(self) -> dict[str, int]:
        return {"n_agents": self.env.units, "n_actions": 11, "obs_shape": 7, "episode_limit": 4}

    def reset(self) -> None:
        self.env.reset()

    def get_obs(self) -> list[Any]:
        return [self.env.get_obs_agent(unit) for unit in range(self.env.units)]

    def get_avail_agent_actions(self, unit: int) -> list[int]:
        return [1] + [0] * 10 if unit == 0 and self.env.time > 0 else [0] + [1] * 10

    def step(self, actions: list[int]) -> tuple[float, bool, dict[str, bool]]:
        assert all(self.get_avail_agent_actions(unit)[action] for unit, action in enumerate(actions))
        battle = self.env
        battle.time += 1
        won = battle.finished % 2 == 1 and battle.time == 2
        is_over = won or battle.time == 4
        battle.finished += is_over
        battle._episode_count += is_over
        return 1.0 / battle.max_reward, is_over, {"battle_won": True} if won else {}

    def close(self) -> None:
        self.env.time = 0
