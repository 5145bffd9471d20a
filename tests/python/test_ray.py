"""The Ray driver on a two-node cluster on loopback, with a worker killed mid-run."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from support import DTIL, ROOT, Case

# With clusters off, Ray takes loopback as its address, and never looks for a route to the outside.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
GRID = "methods = ['bc']\nseeds = [0, 1, 2]\ndomains = ['flood']\ntest_episodes = 20\nconfig.bc.updates = 3000\n"


def run_and_worker(grid: Path) -> tuple[int, int] | None:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            words = (process / "cmdline").read_bytes().split(b"\0")
            if bytes(grid) in words and b"--only" in words:
                return int(process.name), int((process / "stat").read_text().split()[3])
    return None


class Ray(Case):
    def test_a_killed_worker_loses_no_run(self) -> None:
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

        flags = ["--out", str(self.folder / "ray"), "--address", cluster.address, "--dtil", DTIL]
        driver = subprocess.Popen([sys.executable, str(ROOT / "examples/python/ray_sweep.py"), str(grid), *flags])
        self.addCleanup(driver.kill)
        while not (found := run_and_worker(grid)):
            self.assertIsNone(driver.poll(), "the sweep ended before a worker could be killed")
            time.sleep(0.05)
        for pid in reversed(found):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.assertEqual(driver.wait(600), 0)

        self.dtil("sweep grid.toml --out local")
        for seed in range(3):
            on_ray, local = (
                json.loads((self.folder / out / f"records/flood_bc_l0_s{seed}.json").read_text())
                for out in ("ray", "local")
            )
            self.assertEqual((on_ray["returns"], on_ray["scores"]), (local["returns"], local["scores"]))
