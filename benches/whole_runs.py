"""Whole runs beside the floor and the peer, and how time and memory scale: python whole_runs.py PATH_TO_DTIL [PART...]

The parts are `movers`, `multi-jobs-2` and `scaling`. It needs NumPy and PyTorch, Linux, and two idle cores.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HERE, DTIL = Path(__file__).resolve().parent, Path(sys.argv[1]).resolve()
UPDATES = {"movers": 9901, "multi-jobs-2": 19901}
# Overrides would hold OpenBLAS to an older processor's kernels.
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")} | {
    "OPENBLAS_NUM_THREADS": "1"
}


@dataclass
class Cost:
    seconds: float
    megabytes: float
    output: str


def measure(label: str, *command: object) -> Cost:
    started = time.perf_counter()
    # GNU time, since a child of this process would start with its peak memory.
    result = subprocess.run(
        ["/usr/bin/time", "-f", "%M", *map(str, command)], capture_output=True, text=True, env=CLEAN, check=True
    )
    seconds, kilobytes = time.perf_counter() - started, float(result.stderr.split()[-1])
    print(f"{label:<52}{seconds:9.3f} s{kilobytes / 1000:9.0f} MB", flush=True)
    return Cost(seconds, kilobytes / 1000, result.stdout)


def ratio(label: str, value: float) -> None:
    print(f"    {label:<48}{value:9.2f}", flush=True)


def record(domain: str, episodes: int = 50) -> str:
    subprocess.run([DTIL, "demos", "--env", domain, "--episodes", str(episodes), "--out", f"{domain}.npz"], check=True)
    return f"{domain}.npz"


def train(domain: str, algorithm: str, threads: int, *flags: object) -> Cost:
    run = ["--demos", f"{domain}.npz", "--env", domain, "--algo", algorithm, "--labelled", 0.2, "--threads", threads]
    label = f"{algorithm} on {domain}, {threads} threads {' '.join(map(str, flags))}"
    return measure(label, DTIL, "train", *run, "--out", f"{algorithm}-{threads}", "--overwrite", *flags)


def against_the_floor(domain: str) -> Cost:
    record(domain)
    run = train(domain, "dtil-paper", 1)
    floors = json.loads(
        subprocess.run([sys.executable, HERE / "floor.py", domain], capture_output=True, env=CLEAN, check=True).stdout
    )
    for library, seconds in floors.items():
        ratio(f"seconds of the floor through {library}", seconds * UPDATES[domain])
    ratio("time against the floor", run.seconds / (min(floors.values()) * UPDATES[domain]))
    return run


def movers() -> None:
    one, two = against_the_floor("movers"), train("movers", "dtil-paper", 2)
    assert Path("dtil-paper-1/checkpoint.bin").read_bytes() == Path("dtil-paper-2/checkpoint.bin").read_bytes()
    ratio("speed against one thread, with the same bytes", one.seconds / two.seconds)
    ratio(
        "memory against a tenth of the steps",
        two.megabytes / train("movers", "dtil-paper", 2, "--steps", 10_000).megabytes,
    )
    peer = measure("the peer, 2 threads", sys.executable, HERE / "peer.py", "movers.npz", 100_000)
    ratio("its return over the last 50 episodes", float(peer.output))
    ratio("our speed against it", peer.seconds / two.seconds)
    ratio("our memory against it", two.megabytes / peer.megabytes)
    for algorithm in ("dtil", "hbc"):
        ratio("time against dtil-paper", train("movers", algorithm, 1).seconds / one.seconds)


def scaling() -> None:
    base = dict(np.load(record("movers", 1000)))

    def enlarge(episodes: int, agents: int) -> float:
        """Writes so many copies of the episodes and of the team, and returns the megabytes of the values as f32."""
        arrays = {name: np.tile(base[name], episodes) for name in ("episode_lengths", "terminated")}
        for agent in range(2 * agents):
            for name in ("observations", "actions"):
                arrays[f"{name}_{agent}"] = np.concatenate([base[f"{name}_{agent % 2}"].astype(np.int8)] * episodes)
        np.savez("large.npz", allow_pickle=False, **arrays)
        return 4e-6 * sum(array.size for array in arrays.values())

    e_step = [
        "train",
        "--demos",
        "large.npz",
        "--algo",
        "dtil-paper",
        "--subtasks",
        4,
        "--steps",
        0,
        "--out",
        "e",
        "--overwrite",
        "--threads",
        1,
    ]
    for job, command in (("loading", ["inspect", "large.npz"]), ("loading and an E-step", e_step)):
        costs = []
        for episodes, agents in ((1, 1), (10, 1), (1, 10)):
            enlarge(episodes, agents)
            costs.append(measure(f"{job}, {1000 * episodes} episodes, {2 * agents} agents", DTIL, *command))
            if len(costs) > 1:
                ratio("time against the first", costs[-1].seconds / costs[0].seconds)
                ratio("memory against the first", costs[-1].megabytes / costs[0].megabytes)
    megabytes = enlarge(-(-10_000_000 // int(base["episode_lengths"].sum())), 1)
    ratio(
        "memory against their f32 values",
        measure("loading 10 million steps", DTIL, "inspect", "large.npz").megabytes / megabytes,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        parts = {"movers": movers, "multi-jobs-2": lambda: against_the_floor("multi-jobs-2"), "scaling": scaling}
        for part in sys.argv[2:] or parts:
            parts[part]()  # type: ignore[operator]
