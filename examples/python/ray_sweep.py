"""Runs a dtil grid on a Ray cluster, one run to a task.

python ray_sweep.py GRID.toml --out DIR [--address auto] [--dtil PATH] [-- more flags for `dtil sweep`]

Every node needs `dtil`, the grid and the data at the same paths. Records come back to DIR on this machine, and the
same command goes on where it stopped. A run whose worker dies starts again on another.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import ray


def run_one(sweep: list[str], run: str) -> str:
    with tempfile.TemporaryDirectory(prefix="dtil-") as folder:
        command = [*sweep, "--out", folder, "--threads", "1", "--only", run]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        record = Path(folder, "records", f"{run}.json")
        if not record.exists():
            raise RuntimeError(f"dtil ended with status {result.returncode}: {result.stderr}")
        return record.read_text()


def is_settled(record: Path) -> bool:
    return record.exists() and "failed" not in json.loads(record.read_text())["status"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("grid", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--address", default="auto")
    parser.add_argument("--dtil", default="dtil")
    arguments, flags = parser.parse_known_args()
    sweep = [arguments.dtil, "sweep", str(arguments.grid.resolve()), *(flag for flag in flags if flag != "--")]
    here = [*sweep, "--out", str(arguments.out)]
    records = arguments.out / "records"
    records.mkdir(parents=True, exist_ok=True)
    runs = subprocess.run([*here, "--list"], stdout=subprocess.PIPE, text=True, check=True).stdout.split()

    ray.init(address=arguments.address)
    task = ray.remote(run_one).options(num_cpus=1, max_retries=3, retry_exceptions=True)
    pending = {task.remote(sweep, run): run for run in runs if not is_settled(records / f"{run}.json")}
    while pending:
        (finished,), _ = ray.wait(list(pending))
        run = pending.pop(finished)
        try:
            partial = records / f"{run}.partial"
            partial.write_text(ray.get(finished))
            partial.replace(records / f"{run}.json")
            print(f"{run}: recorded", file=sys.stderr)
        except ray.exceptions.RayError as error:
            print(f"{run}: failed: {error}", file=sys.stderr)
    subprocess.run([*here, "--tables"], check=True)
    return 0 if all(is_settled(records / f"{run}.json") for run in runs) else 1


if __name__ == "__main__":
    sys.exit(main())
