import subprocess
import time
from pathlib import Path

import numpy as np
from support import ROOT, Case

MOTLEY = "--env python:worlds:Motley"
TRAIN = f"train {MOTLEY} --demos d.npz --subtasks 2 --config small.toml --checkpoint-every 50 --resume"


def is_running(pid: str) -> bool:
    try:
        return Path("/proc", pid, "stat").read_text().split()[2] != "Z"
    except OSError:
        return False


class Contract(Case):
    def test_spaces_masks_and_comings_and_goings(self) -> None:
        self.assertIn("passed", self.dtil(f"check {MOTLEY}"))
        self.dtil(f"demos {MOTLEY} --policy random --episodes 8 --out d.npz")
        demos = np.load(self.folder / "d.npz")
        self.assertEqual(demos["agent_names"].tolist(), ["grid", "brief", "late"])
        np.testing.assert_allclose(np.diff(demos["observations_0"]), 1, atol=1e-5)
        self.assertEqual(demos["observations_1"][:3].tolist(), np.eye(3).tolist())
        self.assertEqual(
            [demos[f"present_{agent}"][:6].tolist() for agent in (1, 2)], [[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]]
        )
        self.assertEqual(set(demos["actions_2"][demos["present_2"]]), {6, 7})
        self.assertFalse(demos["terminated"].any())
        self.dtil(f"{TRAIN} --out model")
        self.assertEqual(self.figures(f"eval {MOTLEY} --model model")["team_return"], 6 + 4 + 4)

    def test_what_cannot_work_is_refused_by_name(self) -> None:
        self.refused("check --env python:worlds:wordy", "agent late", "Text")
        self.refused("check --env python:worlds:talkative", "agent late", "action space Text")
        self.refused("check --env python:nowhere:make", "ModuleNotFoundError", "`--python`")
        self.refused("check --env python:gone/world.py:make", "no Python file", "world.py")
        self.refused(f"check {MOTLEY} --env-args [1]", "JSON object")
        self.refused(f'check {MOTLEY} --env-args {{"size":1}}', "size")
        self.refused("check --env python:builtins:dict", "neither a PettingZoo")

    def assert_nothing_is_left(self) -> None:
        pids = (self.folder / "pids").read_text().split()
        for _ in range(300):
            if not any(map(is_running, pids)):
                return (self.folder / "pids").unlink()
            time.sleep(0.1)
        self.fail(f"{pids} are still running")

    def test_a_failing_world_keeps_the_checkpoint_and_leaves_no_process(self) -> None:
        self.dtil(f"demos {MOTLEY} --policy random --episodes 8 --out d.npz")
        self.dtil(f"{TRAIN} --out whole")
        faults = {
            "raise": ("Traceback", "the arm is stuck"),
            "die": ("died",),
            "hang": ("timed out",),
            "nan": ("agent grid", "finite"),
        }
        for fault, words in faults.items():
            with self.subTest(fault):
                (self.folder / "fault").write_text(fault)
                self.refused(f"{TRAIN} --out {fault} --timeout 4", *words)
                self.assert_nothing_is_left()
                self.assertTrue((self.folder / fault / "checkpoint.bin").exists())
                (self.folder / "fault").unlink()
                self.dtil(f"{TRAIN} --out {fault}")
                self.assertEqual(*((self.folder / run / "checkpoint.bin").read_bytes() for run in ("whole", fault)))

    def test_a_hung_world_ends_when_dtil_is_killed(self) -> None:
        (self.folder / "fault").write_text("hang")
        with subprocess.Popen(
            self.command(f"eval {MOTLEY} --policy random"), cwd=self.folder, stderr=subprocess.DEVNULL
        ) as dtil:
            while not (self.folder / "pids").exists() and dtil.poll() is None:
                time.sleep(0.05)
            dtil.kill()
        self.assert_nothing_is_left()


class Copies(Case):
    def train(self, world: str, flags: str, out: str) -> tuple[bytes, str]:
        """The manifest, which has the hash of the weights, and what was said on the way."""
        self.dtil("demos --env python:worlds:Drifting --policy random --episodes 8 --out d.npz")
        line = f"train --env python:worlds:{world} --demos d.npz --subtasks 1 --config small.toml {flags} --out {out}"
        result = self.attempt(line)
        self.assertEqual(result.returncode, 0, result.stderr)
        return (self.folder / out / "model.json").read_bytes(), result.stderr

    def test_results_depend_on_the_copies_and_not_on_how_processes_share_them(self) -> None:
        one_process = self.train("Drifting", "--copies 5 --threads 1", "one")[0]
        (self.folder / "pids").unlink()
        self.assertEqual(self.train("Drifting", "--copies 5 --threads 2", "two")[0], one_process)
        # One process recorded, one has the first world, one tried two worlds together, and two hold the copies.
        self.assertEqual(len(set((self.folder / "pids").read_text().split())), 5)
        self.assertEqual(self.train("DriftingInGlobal", "--copies 5 --threads 1", "global")[0], one_process)
        self.assertNotEqual(self.train("Drifting", "--copies 1", "alone")[0], one_process)

    def test_a_world_that_starts_only_once_practises_alone(self) -> None:
        manifest, said = self.train("only_once", "--copies 3", "once")
        self.assertIn("practises in one world", said)
        self.assertEqual(manifest, self.train("Drifting", "--copies 1", "alone")[0])

    def test_a_file_and_arguments_make_the_world(self) -> None:
        env = f'--env python:{ROOT}/tests/python/worlds.py:Drifting --env-args {{"length":7}}'
        self.assertIn("[7, 7, 7, 7, 7]", self.dtil(f"check {env} --threads 1"))
        self.train("Drifting", '--env-args {"length":7}', "model")
        resume = "--demos d.npz --subtasks 1 --config small.toml --out model --resume"
        self.refused(f'train --env python:worlds:Drifting --env-args {{"length":8}} {resume}', "cannot resume")


class Packages(Case):
    def assert_closes_the_gap(self, world: str, expert: str) -> None:
        env = f"--env python:mpe:{world}"
        self.dtil(f"demos {env} --policy mpe:{expert} --episodes 200 --out d.npz")
        self.dtil(f"train {env} --demos d.npz --out model")
        players = ("--policy random", f"--policy mpe:{expert}", "--model model")
        random, best, ours = (
            self.figures(f"eval {env} {who} --episodes 200 --seed 1")["team_return"] for who in players
        )
        print(f"{world}: random {random:.1f}, expert {best:.1f}, dtil {ours:.1f}")
        self.assertGreater((ours - random) / (best - random), 0.9)

    def test_spread(self) -> None:
        self.assert_closes_the_gap("spread", "SpreadExpert")

    def test_speaker_listener(self) -> None:
        self.assert_closes_the_gap("speaker_listener", "SpeakerListenerExpert")

    def test_smax(self) -> None:
        env = "--env python:smax:Smax"
        self.dtil(f"demos {env} --policy smax:Heuristic --episodes 20 --out d.npz")
        self.assertTrue(0 < np.load(self.folder / "d.npz")["won"].mean() < 1)
        self.dtil(f"train {env} --demos d.npz --subtasks 3 --config small.toml --out model")
        self.assertGreater(self.figures(f"eval {env} --model model --episodes 10")["team_return"], 0)

    def test_starcraft_against_a_stand_in(self) -> None:
        for race in ("terran", "protoss"):
            env, config = f"--env python:starcraft:{race}", ROOT / "examples/configs/starcraft.toml"
            self.dtil(f"demos {env} --policy random --episodes 4 --out d.npz")
            demos = np.load(self.folder / "d.npz")
            self.assertEqual([demos[name].tolist() for name in ("terminated", "won")], [[0, 1, 0, 1]] * 2)
            self.assertTrue((demos["observations_0"][:, 0] == 1).all(), "an unseen enemy hid the one in sight")
            self.dtil(f"train {env} --demos d.npz --algo dtil-paper --config {config} --steps 1020 --out {race}")
            figures = self.figures(f"eval {env} --model {race} --episodes 10")
            self.assertEqual((figures["win_rate"], round(figures["team_return"], 3)), (0.5, 3))
