"""Draws the output of `labelling.py` as accuracy against the share labelled: plot_labelling.py IN.csv OUT.svg"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

COLOURS = {"doubt": "#0072b2", "random": "#999999", "surprise": "#e69f00"}

runs = pd.read_csv(sys.argv[1], names=["set", "strategy", "seed", "share", "accuracy"])
runs["round"] = runs.groupby(["set", "strategy", "seed"]).cumcount()
means = runs.groupby(["set", "strategy", "round"], sort=False)[["share", "accuracy"]].mean().reset_index()

plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "axes.spines.top": False, "axes.spines.right": False})
figure, panels = plt.subplots(1, means["set"].nunique(), figsize=(10, 3), layout="constrained", squeeze=False)
for panel, (name, own) in zip(panels[0], means.groupby("set", sort=False), strict=True):
    for strategy, line in own.groupby("strategy"):
        panel.plot(100 * line["share"], line["accuracy"], "o-", color=COLOURS[strategy], label=strategy, markersize=4)
    panel.set(title=name, xlabel="% of the steps labelled", xlim=(0, None))
panels[0][0].set_ylabel("accuracy")
panels[0][0].legend(frameon=False)
figure.savefig(sys.argv[2], metadata={"Date": None, "Creator": None})
