"""Gymnasium's environments and PettingZoo's turn-based ones, from their real packages."""

import numpy as np
from support import Case


class OtherWorlds(Case):
    def record_and_learn(self, world: str, policy: str = "random", episodes: int = 6) -> dict[str, np.ndarray]:
        self.dtil(f"demos --env python:{world} --policy {policy} --episodes {episodes} --out d.npz")
        self.dtil(f"train --env python:{world} --demos d.npz --subtasks 2 --config small.toml --out m --overwrite")
        return dict(np.load(self.folder / "d.npz"))

    def test_gymnasium_is_a_team_of_one(self) -> None:
        self.record_and_learn("gymnasium:CartPole-v1", "worlds:balancer")
        self.assertGreater(self.figures("eval --env python:gymnasium:CartPole-v1 --model m")["team_return"], 150)
        demos = self.record_and_learn("gymnasium:Pendulum-v1")
        self.assertEqual((demos["actions_0"].shape, demos["terminated"].any()), ((1200, 1), False))

    def test_tuples_are_teams(self) -> None:
        for world in ("lbforaging:Foraging-8x8-2p-1f-v3", "rware:rware-tiny-2ag-v2"):
            demos = self.record_and_learn(world, episodes=3)
            self.assertEqual(demos["agent_names"].tolist(), ["agent_0", "agent_1"])

    def test_waiting_for_a_turn_is_not_leaving(self) -> None:
        for world in ("pettingzoo.classic.tictactoe_v3:env", "worlds:wrapped_tic_tac_toe"):
            self.assertIn("passed", self.dtil(f"check --env python:{world}"))
            demos = self.record_and_learn(world, episodes=20)
            np.testing.assert_array_equal(demos["present_0"], ~demos["present_1"])
            np.testing.assert_array_equal(demos["waiting_0"], demos["present_1"])
            self.assertTrue(demos["terminated"].all() and demos["rewards_0"].sum() == -demos["rewards_1"].sum())
            self.assertEqual(set(demos["rewards_0"]), {-1, 0, 1})

    def test_actions_with_several_parts(self) -> None:
        demos = self.record_and_learn("worlds:Switchboard")
        self.assertEqual([set(column) for column in demos["actions_0"].T], [{1, 3}, {-1, 0}])
        self.assertEqual([set(column) for column in demos["actions_1"].T], [{0, 1}, {1}])

    def test_a_world_launches_slowly_and_ends_by_itself(self) -> None:
        self.dtil("demos --env python:worlds:Slow --policy random --episodes 1 --timeout 2 --out d.npz")
        self.assertEqual((self.folder / "log").read_text(), "opened closed exited")

    def test_train_says_when_a_world_ignores_its_seed(self) -> None:
        for world, warns in (("Switchboard", False), ("Unseeded", True)):
            self.dtil(f"demos --env python:worlds:{world} --policy random --episodes 6 --out d.npz")
            line = f"train --env python:worlds:{world} --demos d.npz --subtasks 1 --config small.toml --out {world}"
            result = self.attempt(line)
            self.assertEqual((result.returncode, "ignores its seed" in result.stderr), (0, warns))
