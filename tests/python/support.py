"""Running the `dtil` binary, which the variable DTIL names, in a folder of the test's own."""

import json
import os
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
DTIL = str(Path(os.environ["DTIL"]).resolve())
os.environ["PYTHONPATH"] = os.pathsep.join(
    str(ROOT / path) for path in ("tests/python", "tests/python/stand_in", "examples/python")
)
SMALL = """
hbc = { hidden = [16], batch = 64, learning_rate = 0.01, max_updates = 200, restarts = 1, recogniser_updates = 30 }
dtil = { fit_updates = 300, steps = 300, copies = 2, round_steps = 50, round_updates = 4, batch = 32 }
"""


class Case(unittest.TestCase):
    def setUp(self) -> None:
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.folder = Path(scratch.name)
        (self.folder / "small.toml").write_text(SMALL)

    def command(self, line: str) -> list[str]:
        return [DTIL, *line.split(), *(["--python", sys.executable] if "python:" in line else [])]

    def attempt(self, line: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(self.command(line), cwd=self.folder, capture_output=True, errors="replace", timeout=900)

    def dtil(self, line: str) -> str:
        result = self.attempt(line)
        self.assertEqual(result.returncode, 0, result.stderr)
        return result.stdout

    def figures(self, line: str) -> Any:
        return json.loads(self.dtil(f"{line} --json"))

    def refused(self, line: str, *words: str) -> None:
        result = self.attempt(line)
        self.assertEqual(result.returncode, 1, result.stderr)
        for word in words:
            self.assertIn(word, result.stderr)
