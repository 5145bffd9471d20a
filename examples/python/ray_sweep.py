"""Runs a dtil grid on a Ray cluster, one run to a task.

python ray_sweep.py GRID.toml --out DIR [--address auto] [--dtil PATH] [-- more flags for `dtil sweep`]

Every node needs `dtil`, the grid, the data and this working folder at the same paths. Runs get this process's
environment variables, but for those that describe a machine. Records and models come back to DIR on this machine,
and the same command goes on where it stopped. A run whose worker dies starts again on another.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import ray

OF_THE_MACHINE = ("RAY_", "CUDA_VISIBLE_DEVICES", "HOSTNAME", "DISPLAY", "SSH_", "TMPDIR", "XDG_RUNTIME_DIR")


def run_one(sweep: list[str], run: str, place: str, variables: dict[str, str]) -> tuple[str, dict[str, bytes]]:
    """The run's record, and the files of its folder."""
    with tempfile.TemporaryDirectory(prefix="dtil-") as folder:
        command = [*sweep, "--out", folder, "--threads", "1", "--only", run]
        result = subprocess.run(command, cwd=place, env=os.environ | variables, capture_output=True, text=True)
        record = Path(folder, "records", f"{run}.json")
        if not record.exists():
            raise RuntimeError(f"dtil ended with status {result.returncode}: {result.stderr}")
        return record.read_text(), {file.name: file.read_bytes() for file in Path(folder, "runs", run).glob("*")}


def keep(out: Path, run: str, record: str, files: dict[str, bytes]) -> str:
    """Writes the record last, since it is what says that a run is whole. Returns how the run ended."""
    if files:
        folder = out / "runs" / run
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    partial = out / "records" / f"{run}.partial"
    partial.write_text(record)
    partial.replace(out / "records" / f"{run}.json")
    status = json.loads(record)["status"]
    return status if isinstance(status, str) else ": ".join(*status.items())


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

    settled = [run for run in runs if is_settled(records / f"{run}.json")]
    # Asked for runs that have records, dtil trains nothing, and fails if the grid has outdated one.
    if settled and subprocess.run([*here, *(f"--only={run}" for run in settled)], stdout=subprocess.DEVNULL).returncode:
        return 1

    ray.init(address=arguments.address)
    task = ray.remote(run_one).options(num_cpus=1, max_retries=3, retry_exceptions=True)
    variables = {name: value for name, value in os.environ.items() if not name.startswith(OF_THE_MACHINE)}
    pending = {task.remote(sweep, run, os.getcwd(), variables): run for run in runs if run not in settled}
    while pending:
        (finished,), _ = ray.wait(list(pending))
        run = pending.pop(finished)
        try:
            print(f"{run}: {keep(arguments.out, run, *ray.get(finished))}", file=sys.stderr)
        except ray.exceptions.RayError as error:
            print(f"{run}: failed: {error}", file=sys.stderr)
    subprocess.run([*here, "--tables"], check=True)
    return 0 if all(is_settled(records / f"{run}.json") for run in runs) else 1


if __name__ == "__main__":
    sys.exit(main())
