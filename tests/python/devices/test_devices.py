"""An installed wheel that was built with the `wgpu` and `ndarray` features. It needs Vulkan."""

import tempfile
import unittest
import warnings

import dtil
import numpy as np

BRIEF = {"hbc": {"hidden": [8], "batch": 16, "warm_updates": 2, "max_updates": 1, "round_updates": 1, "polish": 0}}


class Devices(unittest.TestCase):
    def test_a_team_trains_loads_and_decodes_on_each_device_as_on_the_cpu(self) -> None:
        self.enterContext(warnings.catch_warnings(action="ignore", category=dtil.DtilWarning))
        rng, labels = np.random.default_rng(0), np.arange(60) // 5 % 2
        steps = {"episode_lengths": np.full(3, 20), "observations_0": rng.normal(size=(60, 2)), "actions_0": labels}
        demos, unlabelled = dtil.load(steps | {"subtasks_0": labels}), dtil.load(steps)
        config = {"hbc": BRIEF["hbc"] | {"recogniser": False}}

        def probabilities(team: dtil.Team) -> list[float]:
            return list(team.decode(unlabelled, probabilities=True).iloc[:, -1])

        on_the_cpu = dtil.train(demos, algo="hbc", config=config, progress=False)
        folder = self.enterContext(tempfile.TemporaryDirectory())
        on_the_cpu.save(folder)
        for device in ("ndarray", "wgpu"):
            trained = dtil.train(demos, algo="hbc", config=config, progress=False, device=device)
            for team in (trained, dtil.Team.load(folder, device=device)):
                np.testing.assert_allclose(probabilities(team), probabilities(on_the_cpu), atol=1e-4)
                # A GPU's solvers round otherwise, so the very same numbers would mean that it was not used.
                if device == "wgpu":
                    self.assertNotEqual(probabilities(team), probabilities(on_the_cpu))
