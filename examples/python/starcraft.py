"""The paper's two StarCraft II domains, from the `smacv2` package, as PettingZoo parallel environments.

It has been tested against a stand-in for that package, and has not met the game.

PYTHONPATH=examples/python dtil train --env python:starcraft:terran --config examples/configs/starcraft.toml ...
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from smacv2.env.starcraft2.wrapper import StarCraftCapabilityEnvWrapper

ByAgent = dict[str, Any]


def protoss() -> "StarCraft":
    return StarCraft("10gen_protoss", {"unit_types": ["stalker", "zealot", "colossus"]})


def terran() -> "StarCraft":
    # A team of medivacs alone could never win.
    return StarCraft(
        "10gen_terran", {"unit_types": ["marine", "marauder", "medivac"], "exception_unit_types": ["medivac"]}
    )


class StarCraft(ParallelEnv):  # type: ignore[misc]
    """Five against five. A dead unit stays with one action, as in the paper's recordings.

    The package takes no seed for an episode, so runs do not repeat exactly.
    """

    def __init__(self, map_name: str, units: dict[str, list[str]]) -> None:
        capabilities = {
            "n_units": 5,
            "n_enemies": 5,
            "team_gen": {"dist_type": "weighted_teams", "weights": [0.45, 0.45, 0.1], "observe": True, **units},
            "start_positions": {"dist_type": "surrounded_and_reflect", "p": 0.5, "map_x": 32, "map_y": 32},
        }
        self.game = StarCraftCapabilityEnvWrapper(capability_config=capabilities, map_name=map_name)
        self.shape = self.game.get_env_info()
        self.possible_agents = [f"unit_{index}" for index in range(self.shape["n_agents"])]
        self.agents: list[str] = []
        self.steps = 0

    def observation_space(self, agent: str) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (self.shape["obs_shape"],))

    def action_space(self, agent: str) -> Any:
        return spaces.Discrete(self.shape["n_actions"])

    def _view(self, won: bool) -> tuple[ByAgent, ByAgent]:
        infos = {
            name: {"action_mask": self.game.get_avail_agent_actions(index), "won": won}
            for index, name in enumerate(self.possible_agents)
        }
        return dict(zip(self.possible_agents, self.game.get_obs(), strict=True)), infos

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        self.game.reset()
        battle = self.game.env
        # Until the package has counted an episode, every reset launches another game and adds to `max_reward`.
        battle._episode_count = max(battle._episode_count, 1)
        # For one enemy that nobody has seen, it would zero the features of every earlier enemy. The paper's
        # recordings show each enemy in sight, which is what marking them all as seen gives.
        battle.obs_enemies[:] = 1
        self.agents, self.steps = list(self.possible_agents), 0
        return self._view(won=False)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        names = self.possible_agents
        reward, over, info = self.game.step([actions[name] for name in names])
        self.steps += 1
        won = bool(info.get("battle_won"))
        # The game also says that it is over at its step limit, where the battle is only cut short.
        cut = bool(over) and not won and self.steps >= self.shape["episode_limit"]
        if over:
            self.agents = []
        observations, infos = self._view(won)
        # A team's return is the sum over its agents, so the shared reward is split.
        rewards = dict.fromkeys(names, reward / len(names))
        return observations, rewards, dict.fromkeys(names, bool(over) and not cut), dict.fromkeys(names, cut), infos

    def close(self) -> None:
        self.game.close()
