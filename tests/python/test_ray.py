"""The Ray driver on a two-node cluster on loopback, with a worker killed mid-run."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from support import DTIL, ROOT, Case

# With clusters off, Ray takes loopback as its address, and never looks for a route to the outside.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
GRID = """
methods = ['bc']
seeds = [0, 1, 2]
test_episodes = 20
config.bc.updates = 3000
domains = [{ name = 'own', env = 'python:own:Switchboard', train = 'd.npz' }, { name = 'broken', env = 'nowhere' }]
"""


def run_and_worker(grid: Path) -> tuple[int, int] | None:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            words = (process / "cmdline").read_bytes().split(b"\0")
            if bytes(grid) in words and b"--only" in words:
                return int(process.name), int((process / "stat").read_text().split()[3])
    return None


class Ray(Case):
    def test_runs_get_their_surroundings_and_a_killed_worker_loses_none(self) -> None:
        from ray.cluster_utils import Cluster

        # Without this file, Ray asks the cloud providers' metadata servers who it runs on, statistics or not.
        (self.folder / "ray_bootstrap_config.yaml").write_text("max_workers: 1\n")
        self.enterContext(mock.patch.dict(os.environ, HOME=str(self.folder)))
        options = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 80_000_000}
        cluster = Cluster(initialize_head=True, head_node_args={**options, "include_dashboard": False})
        self.addCleanup(cluster.shutdown)
        cluster.add_node(**options)
        self.assertEqual(len(cluster.list_all_nodes()), 2)
        grid = self.folder.resolve() / "grid.toml"
        grid.write_text(GRID)

        # The cluster has started without this path, and in another folder.
        (self.folder / "library").mkdir()
        shutil.copy(ROOT / "tests/python/worlds.py", self.folder / "library/own.py")
        self.enterContext(mock.patch.dict(os.environ, PYTHONPATH="library"))
        self.dtil("demos --env python:own:Switchboard --policy random --out d.npz")

        flags = ["--out", "ray", "--address", cluster.address, "--dtil", DTIL, "--", "--python", sys.executable]
        command = [sys.executable, str(ROOT / "examples/python/ray_sweep.py"), str(grid), *flags]
        log = self.enterContext((self.folder / "log").open("w"))
        driver = subprocess.Popen(command, cwd=self.folder, stderr=log)
        self.addCleanup(driver.kill)
        while not (found := run_and_worker(grid)):
            self.assertIsNone(driver.poll(), "the sweep ended before a worker could be killed")
            time.sleep(0.05)
        for pid in reversed(found):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.assertEqual(driver.wait(600), 1)
        self.assertIn("broken_bc_l0_s0: failed", (self.folder / "log").read_text())

        self.attempt(f"sweep grid.toml --out local --python {sys.executable}")
        for seed in range(3):
            folders, run = [self.folder / "ray", self.folder / "local"], f"own_bc_l0_s{seed}"
            self.assertEqual(*(json.loads((out / f"records/{run}.json").read_text())["returns"] for out in folders))
            self.assertEqual(*((out / f"runs/{run}/model.json").read_text() for out in folders))

        grid.write_text(GRID.replace("3000", "3001"))
        outdated = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=600)
        self.assertEqual((outdated.returncode, "other data or settings" in outdated.stderr), (1, True))
