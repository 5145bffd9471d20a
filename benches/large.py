"""Long recordings and many subtasks: python large.py PATH_TO_DTIL [PART...]

The parts are `train`, `threads`, `million`, `subtasks`, `player`, `decode` and `stop`. All but `player` train `hbc`.

The recordings are made up: one agent with 20 observation values and 2 action values, in episodes of 2,000 steps, a
fifth of them labelled. It needs NumPy, SciPy, GNU time and two idle cores. Run it on two builds to compare them.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

DTIL = Path(sys.argv[1]).resolve()
EPISODE, WIDTH, SPELL = 2000, 20, 50


def write(name: str, steps: int, subtasks: int, labelled: float = 0.2, episode: int = EPISODE, seed: int = 1) -> str:
    """Each subtask has its own mean observation and its own linear policy, and the noise drifts."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed)
    means, gains = truth.normal(0, 0.4, (subtasks, WIDTH)), truth.normal(0, 0.5, (subtasks, 4, 2))
    held = rng.integers(subtasks, size=steps)[np.cumsum(rng.random(steps) < 1 / SPELL)]
    seen = means[held] + lfilter([0.45], [1, -0.9], rng.normal(size=(steps, WIDTH)), axis=0)
    done = np.einsum("so,soa->sa", seen[:, :4], gains[held]) + 0.7 * rng.standard_t(5, (steps, 2))
    np.savez(
        name,
        episode_lengths=np.full(steps // episode, episode),
        observations_0=seen.astype(np.float32),
        actions_0=done.astype(np.float32),
        subtasks_0=np.where(np.arange(steps) < labelled * steps, held, -1).astype(np.int8),
    )
    return name


def measure(label: str, *words: object) -> None:
    started = time.perf_counter()
    command = ["/usr/bin/time", "-f", "%M", str(DTIL), *map(str, words)]
    result = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, check=True)
    print(
        f"{label:<52}{time.perf_counter() - started:7.1f} s{int(result.stderr.split()[-1]) / 1000:7.0f} MB", flush=True
    )


def train(steps: int, subtasks: int, threads: int = 2, algo: str = "hbc") -> str:
    out, demos = f"{algo}-{steps}-{subtasks}-{threads}", write("train.npz", steps, subtasks)
    label = f"{algo} on {steps} steps, {subtasks} subtasks, {threads} threads"
    flags = ("--subtasks", subtasks, "--threads", threads, "--algo", algo)
    measure(label, "train", "--demos", demos, "--out", out, *flags)
    test = write("test.npz", 20_000, subtasks, labelled=1, seed=2)
    scores = json.loads(subprocess.check_output([DTIL, "eval", "--model", out, "--demos", test, "--json"]))
    print(f"    accuracy {scores['subtask_accuracy'][0]:.3f}, log-likelihood {scores['log_likelihood'][0]:.3f}")
    return out


def usual() -> str:
    return "hbc-100000-6-2" if os.path.exists("hbc-100000-6-2") else train(100_000, 6)


def threads() -> None:
    two, one = (Path(folder, "checkpoint.bin").read_bytes() for folder in (usual(), train(100_000, 6, threads=1)))
    assert one == two, "the number of threads changed the result"


def decode() -> None:
    for episode in (EPISODE, 1_000_000):
        model, demos = usual(), write("long.npz", 1_000_000, 6, labelled=0, episode=episode)
        measure(f"decode 1000000 steps, in episodes of {episode}", "decode", "--model", model, "--demos", demos)


def stop() -> None:
    demos = write("train.npz", 100_000, 60)
    for wait in (1, 3, 6, 4):
        with subprocess.Popen(
            [DTIL, "train", "--demos", demos, "--out", "stopped", "--resume", "--algo", "hbc"],
            stderr=subprocess.DEVNULL,
        ) as run:
            time.sleep(wait)
            asked = time.perf_counter()
            run.send_signal(signal.SIGINT)
            status = run.wait()
            print(f"stop with 60 subtasks, {wait} s further in: status {status}, {time.perf_counter() - asked:.1f} s")


if __name__ == "__main__":
    parts = {
        "train": usual,
        "threads": threads,
        "million": lambda: train(1_000_000, 6),
        "subtasks": lambda: train(100_000, 60),
        "player": lambda: train(100_000, 6, algo="dtil"),
        "decode": decode,
        "stop": stop,
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in sys.argv[2:] or parts:
            parts[part]()  # type: ignore[no-untyped-call]
