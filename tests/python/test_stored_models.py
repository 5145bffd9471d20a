"""A stored model, run by NumPy from its documented tensors."""

import sys

import numpy as np
from scipy.stats import t
from support import ROOT, Case

sys.path.append(str(ROOT / "examples/python"))
from numpy_model import Agent, softmax


class NumPy(Case):
    def test_it_gives_the_likelihood_that_dtil_does(self) -> None:
        for world in ("flood", "multi-jobs-2"):
            self.dtil(f"demos --env {world} --episodes 6 --out d.npz")
            self.dtil(f"train --demos d.npz --roles a,a --config small.toml --out {world}")
            self.dtil(f"demos --env {world} --episodes 1 --seed 5 --out test.npz")
            agent, test = Agent(self.folder / world, 1), np.load(self.folder / "test.npz")
            seen, actions = test["observations_1"][:-1], test["actions_1"]
            if world == "flood":
                emissions = softmax(agent.pi(seen))[np.arange(len(seen)), :, actions]
            else:
                emissions = t.pdf(actions[:, None], 4, *np.split(agent.pi(seen), 2, axis=2)).prod(axis=2)
            belief, total = np.eye(emissions.shape[1] + 1)[-1], 0.0
            for switches, emission in zip(agent.zeta(seen), emissions, strict=True):
                belief = np.append(belief @ switches * emission, 0)
                total += np.log(belief.sum())
                belief /= belief.sum()
            expected = self.figures(f"eval --model {world} --demos test.npz")["log_likelihood"][1]
            self.assertAlmostEqual(total / len(seen), expected, 3)
