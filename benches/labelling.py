"""Measures rounds of `dtil suggest`, with a file's true labels standing in for the user.

    labelling.py DTIL FILE.npz [--by doubt surprise random] [--seeds 0 1 2] [--stretches 32] [--share 0.1]

The file's `folds` array marks its test episodes with 0. The others start with no labels. Four rounds label
`--stretches` stretches of 40 steps in all, and a fifth goes on to `--share` of the steps, if that is more. Each round
starts from the last one's model. It prints CSV: `set,strategy,seed,share,accuracy`, with the accuracy on the test
episodes as a mean over the agents.
"""

import argparse
import csv
import io
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS, LENGTH = 4, 40
Arrays = dict[str, Any]


def episodes(arrays: Arrays, chosen: Any) -> Arrays:
    steps = np.repeat(chosen, arrays["episode_lengths"])
    by_step = {name: arrays[name][steps] for name in arrays if name.startswith(("observations", "actions", "subtasks"))}
    return arrays | by_step | {name: arrays[name][chosen] for name in ("episode_lengths", "episode_names")}


def rounds(arguments: argparse.Namespace, strategy: str, seed: str, folder: str) -> Iterator[tuple[float, float]]:
    def dtil(*words: str) -> str:
        command = [arguments.dtil.resolve(), *words, "--threads", "1"]
        return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout

    arrays = dict(np.load(arguments.file))
    truth = episodes(arrays, arrays["folds"] != 0)
    np.savez(f"{folder}/test.npz", **episodes(arrays, arrays["folds"] == 0))
    agents = truth["agent_names"].tolist()
    starts = dict(zip(truth["episode_names"], np.cumsum([0, *truth["episode_lengths"]]), strict=False))
    shown = np.zeros((len(agents), truth["episode_lengths"].sum()), bool)
    counts = ",".join(str(len(truth[f"subtask_names_{agent}"])) for agent in range(len(agents)))

    def train(*flags: str) -> None:
        labels = {f"subtasks_{agent}": np.where(own, truth[f"subtasks_{agent}"], -1) for agent, own in enumerate(shown)}
        np.savez(f"{folder}/train.npz", **(truth | labels))
        dtil("train", "--demos=train.npz", "--out=model", "--overwrite", "--subtasks", counts, "--seed", seed, *flags)

    train()
    rest = int(arguments.share * shown.size / LENGTH) - arguments.stretches
    for count in [arguments.stretches // ROUNDS] * ROUNDS + [rest] * (rest > 0):
        flags = [f"--count={count}", f"--length={LENGTH}", f"--by={strategy}", f"--seed={seed}"]
        for row in csv.DictReader(io.StringIO(dtil("suggest", "--model=model", "--demos=train.npz", *flags))):
            first = starts[row["episode"]]
            shown[agents.index(row["agent"]), first + int(row["start"]) : first + int(row["end"]) + 1] = True
        train("--from=model")
        scores = json.loads(dtil("eval", "--model=model", "--demos=test.npz", "--json"))
        yield shown.mean(), float(np.mean(scores["subtask_accuracy"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dtil", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--by", nargs="+", default=["doubt", "surprise", "random"])
    parser.add_argument("--seeds", nargs="+", default=["0", "1", "2"])
    parser.add_argument("--stretches", type=int, default=32)
    parser.add_argument("--share", type=float, default=0.1)
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        for strategy in arguments.by:
            with tempfile.TemporaryDirectory() as folder:
                for share, accuracy in rounds(arguments, strategy, seed, folder):
                    print(f"{arguments.file.stem},{strategy},{seed},{share:.4f},{accuracy:.3f}", flush=True)


if __name__ == "__main__":
    main()
