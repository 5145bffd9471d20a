"""The installed wheel. Run it outside the checkout, with the wheel, Gymnasium, joblib and Playwright installed."""

import contextlib
import filecmp
import io
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import unittest
import warnings
from pathlib import Path
from typing import Any

import dtil
import gymnasium
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

ROOT = Path(__file__).resolve().parents[3]
sys.path += [str(ROOT / "tests/python"), str(ROOT / "examples/python")]
import otters  # noqa: E402
from browser import chromium, label_all, opened, save  # noqa: E402

QUICK = {"hbc": {"hidden": [32], "max_updates": 200, "recogniser_width": 16, "recogniser_updates": 60}}
COLUMNS: dict[str, Any] = {
    "episode": "match",
    "step": "when",
    "agent": "shirt",
    "movement": ["x", "y"],
    "subtask": "gait",
}


def matches(seed: int) -> pd.DataFrame:
    """Two players who stand or run, by turns."""
    rng, tracks = np.random.default_rng(seed), []
    for match, shirt in np.ndindex(6, 2):
        runs = np.cumsum(rng.random(80) < 0.06) % 2
        steps = rng.normal(size=(80, 2)) * (0.1 + 2 * runs[:, None])
        x, y = (np.cumsum(steps, axis=0) - steps).T
        when = pd.date_range("2024-05-01", periods=80, freq="500ms", tz="Europe/Paris")
        ids = {"match": f"={match}", "when": when, "shirt": np.int16(7 + shirt)}
        tracks.append(pd.DataFrame(ids | {"x": x, "y": y, "gait": np.where(runs, "run", "stand")}))
    return pd.concat(tracks, ignore_index=True).astype({"match": "category"})


class Package(unittest.TestCase):
    team: dtil.Team

    @classmethod
    def setUpClass(cls) -> None:
        with warnings.catch_warnings(action="ignore"):
            cls.team = dtil.train(dtil.load(matches(0), **COLUMNS), config=QUICK, progress=False)

    def setUp(self) -> None:
        self.enterContext(warnings.catch_warnings(action="ignore", category=dtil.DtilWarning))
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def command(self, *words: object) -> str:
        return subprocess.check_output([Path(sys.executable).with_name("dtil"), *map(str, words)], text=True)

    def test_a_named_world_takes_arguments_and_copies_and_is_compared(self) -> None:
        demos = dtil.record("cramped-room", "random", episodes=4)
        small = {"hbc": {"hidden": [8], "max_updates": 50}, "dtil": {"fit_updates": 20, "warm_steps": 5}}
        with self.assertWarnsRegex(dtil.DtilWarning, "no longer applies"):
            team = dtil.train(
                demos, "cramped-room", 1, steps=90, copies=3, env_args={"horizon": 20}, config=small, progress=False
            )
        figures = team.play("cramped-room", 2, demos=demos, env_args={"horizon": 200})
        self.assertLess(figures["distinguishability"], 0.9)
        self.assertEqual(len(figures["rate_differences"]), 5)
        with self.assertRaisesRegex(dtil.Error, "horizon"):
            team.play("cramped-room", env_args={"size": 3})

    def test_a_decoding_joins_its_frame_by_ids_of_the_same_dtypes(self) -> None:
        frame = matches(1)
        decoded = self.team.decode(frame.drop(columns="gait"), probabilities=True)
        self.assertEqual(decoded.dtypes[:3].tolist(), frame.dtypes[:3].tolist())
        joined = frame.merge(decoded, left_on=["match", "when", "shirt"], right_on=["episode", "step", "agent"])
        self.assertGreater(len(joined), 0.98 * len(frame))
        self.assertGreater((joined["gait"] == joined["subtask"]).mean(), 0.9)
        np.testing.assert_allclose(decoded["p_run"] + decoded["p_stand"], 1, atol=1e-3)
        self.assertEqual(self.team.score(frame)["agent"].tolist(), [7, 8])

    def test_a_frame_comes_back_with_its_subtasks_in_its_own_rows(self) -> None:
        frame = matches(1).sample(frac=1, random_state=0).rename(columns={"gait": "truth"})
        frame.index = frame.index // 2
        frame = pd.concat([frame, frame.iloc[[5]]])
        annotated = self.team.annotate(frame)
        pd.testing.assert_frame_equal(annotated[frame.columns], frame)
        self.assertIn(np.flatnonzero(annotated["decoded_subtask"].isna()).tolist(), ([5], [960]))
        decoded = self.team.decode(frame)
        joined = annotated.dropna().merge(
            decoded, left_on=["match", "when", "shirt"], right_on=["episode", "step", "agent"]
        )
        self.assertEqual(joined["decoded_probability"].tolist(), joined["probability"].tolist())
        self.assertGreater((annotated["truth"] == annotated["decoded_subtask"]).mean(), 0.9)
        table = pa.Table.from_pandas(frame, preserve_index=False)
        wanted = annotated["decoded_subtask"].astype(object).where(annotated["decoded_subtask"].notna(), None).tolist()
        self.assertEqual(self.team.annotate(table)["decoded_subtask"].to_pylist(), wanted)
        self.assertEqual(self.team.annotate(pl.from_arrow(table))["decoded_subtask"].to_list(), wanted)
        with self.assertRaisesRegex(dtil.InputError, "another `prefix`"):
            self.team.annotate(annotated.dropna())

    def test_a_wide_frame_gets_columns_for_each_agent(self) -> None:
        long = matches(0).query("match == '=0'").assign(shirt=lambda own: own["shirt"].map({7: "ann", 8: "bob"}))
        wide = long.pivot(index="when", columns="shirt", values=["x", "y"]).swaplevel(axis=1)
        for frame in (wide, wide.set_axis(["_".join(name) for name in wide.columns], axis=1)):
            demos = dtil.load(frame, step="when", agents=["ann", "bob"], movement=["x", "y"])
            team = dtil.train(demos, subtasks=2, config=QUICK, progress=False)
            wanted = team.decode(demos).query("agent == 'bob'")["probability"]
            self.assertEqual(team.annotate(frame)["decoded_probability_bob"].tolist(), wanted.tolist())

    def test_episodes_are_selected_and_split(self) -> None:
        demos = dtil.load(matches(0), **COLUMNS)
        self.assertEqual(demos.select(["=4", "=0..=1"]).episodes, ["=4", "=0", "=1"])
        self.assertEqual(dtil.record("flood", episodes=5).select(range(2, 4)).episodes, ["2", "3"])
        train, test = demos.split(1 / 3)
        self.assertEqual((sorted(train.episodes + test.episodes), len(test.episodes)), (demos.episodes, 2))
        self.assertEqual(self.team.decode(test)["episode"].dtype, matches(0)["match"].dtype)

    def test_episodes_that_are_dates_are_selected_by_value(self) -> None:
        frame = matches(0)
        for start, zone in [("2024-05-01", None), ("2024-05-01 10:00:00.5", "Europe/Paris")]:
            days = pd.date_range(start, periods=6, tz=zone)
            demos = dtil.load(frame.assign(match=days[frame["match"].cat.codes]), **COLUMNS)
            for chosen in (days[[4, 1]], days[[4, 1]].to_numpy(), days[[4, 1]].to_pydatetime()):
                self.assertEqual(demos.select(chosen).episodes, [demos.episodes[4], demos.episodes[1]])
            with self.assertRaisesRegex(dtil.InputError, "no episode `2023-01-01"):
                demos.select(pd.Timestamp("2023-01-01"))

    def test_a_negative_seed_or_count_is_named(self) -> None:
        demos = dtil.load(matches(0), **COLUMNS)
        calls: list[tuple[Any, list[Any], list[str]]] = [
            (demos.split, [], ["seed"]),
            (dtil.record, ["flood"], ["seed", "episodes"]),
            (dtil.train, [demos], ["seed", "threads"]),
            (self.team.suggest, [demos], ["seed", "count", "length"]),
            (self.team.labelling_page, [demos], ["seed"]),
            (self.team.play, ["flood"], ["seed", "episodes"]),
            (self.team.actor, [], ["seed"]),
        ]
        for call, arguments, names in calls:
            for name in names:
                with self.assertRaisesRegex(dtil.InputError, name):
                    call(*arguments, **{name: -1})

    def test_a_short_or_null_inner_list_shifts_no_value(self) -> None:
        lists = [[[0.1, 2], [3, 4]], [None, [5, 6]], [[7], [8, 9]], None, [[1, None]]]
        for number in (pa.float64(), pa.float32()):
            table = pa.table({"points": pa.array(lists, pa.list_(pa.list_(number))), "action": [0, 1, 0, 1, 0]})
            frames = [table.to_pandas(), pd.DataFrame({"points": lists, "action": [0, 1, 0, 1, 0]})]
            for position, source in enumerate([table, *frames]):
                dtil.load(source).save(self.folder / f"{position}.csv")
                self.assertEqual((self.folder / f"{position}.csv").read_text(), (self.folder / "0.csv").read_text())
        scalars = pd.DataFrame({"x": [np.array(0.5), np.array(1.5)], "action": [0, 1]}, dtype=object)
        self.assertEqual(dtil.load(scalars).summary()["steps"], 2)
        self.assertIn("0,1,0,,,5,6,1", (self.folder / "0.csv").read_text())

    def test_warnings_have_a_kind_and_point_at_the_users_line_and_a_pipe_gets_no_bar(self) -> None:
        frame, stderr = matches(1).assign(x=lambda frame: frame["x"] + 5000, note=1), io.StringIO()
        with warnings.catch_warnings(record=True, action="always") as found, contextlib.redirect_stderr(stderr):
            self.team.decode(frame)
            dtil.train(dtil.load(matches(0), **COLUMNS), config=QUICK)
        self.assertEqual({warning.filename for warning in found}, {__file__})
        kinds = {getattr(warning.message, "kind", None) for warning in found}
        self.assertLessEqual({"unlike_training_data", "weak_data"}, kinds)
        self.assertIn("held-out accuracy", stderr.getvalue())
        self.assertNotIn("\r", stderr.getvalue())

    def test_the_accuracy_has_an_interval_and_warns_of_a_single_recording(self) -> None:
        role = self.team.roles.iloc[0]
        self.assertTrue(role["low"] < role["accuracy"] <= role["high"] and role["whole_recordings"])
        frame = matches(1)
        demos = dtil.load(frame[frame["match"] == frame["match"].iloc[0]], like=self.team)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            team = dtil.train(demos, config=QUICK, progress=False)
        self.assertRegex("\n".join(str(one.message) for one in caught), r"to \d\.\d\d\).*parts of one recording")
        self.assertFalse(team.roles["whole_recordings"].any())

    def test_suggestions_come_back_as_labels(self) -> None:
        demos = dtil.load(matches(1).drop(columns="gait"), like=self.team)
        stretches = self.team.suggest(demos, count=5, length=10)
        self.assertEqual(demos.with_labels(stretches).summary()["labelled_steps"], 50)
        renamed = self.team.rename({"run": "<b>"})
        self.assertEqual(set(renamed.decode(demos, segments=True)["subtask"]), {"<b>", "stand"})
        report = renamed.report(demos, self.folder / "report.html")
        self.assertTrue("&lt;b&gt;" in report.html and report._repr_html_().startswith("<iframe"))

    def test_a_notebook_shows_the_labelling_page_and_the_player(self) -> None:
        self.enterContext(contextlib.chdir(self.folder))
        demos = dtil.load(matches(1).drop(columns="gait"), like=self.team)
        pages: list[Any] = [self.team.labelling_page(demos, count=3, length=10), self.team.report(demos, player=True)]
        (notebook := self.folder / "notebook.html").write_text("".join(page._repr_html_() for page in pages))
        with chromium() as browser, opened(browser, notebook) as page:
            page.frames[1].get_by_role("button", name="Accept").click()
            page.reload()
            labelling, report = page.frames[1:]
            self.assertEqual(labelling.locator("#left").inner_text(), "2 of 3 left")
            with page.expect_download() as download:
                labelling.get_by_role("button", name="Save").click()
            download.value.save_as(download.value.suggested_filename)
            code = labelling.locator("#command").inner_text()
            self.assertEqual(report.locator(".player").count(), 2)
        names: dict[str, Any] = {"dtil": dtil, "demos": demos, "team": self.team}
        exec(code, names)
        self.assertEqual(names["demos"].summary()["labelled_steps"], 10)
        self.assertIsNot(names["team"], self.team)

    def test_the_command_gives_the_same_model_and_decoding(self) -> None:
        demos = self.folder / "flood.npz"
        dtil.record("flood", episodes=6).save(demos)
        self.command(
            "train", "--demos", demos, "--env", "flood", "--steps", 1200, "--seed", 3, "--out", self.folder / "a"
        )
        seen: list[Any] = []
        team = dtil.train(dict(np.load(demos)), "flood", seed=3, steps=1200, progress=seen.append)
        team.save(self.folder / "b")
        self.assertTrue(filecmp.cmp(self.folder / "a/model.json", self.folder / "b/model.json", shallow=False))
        self.assertEqual(seen[-1]["share"], 1)
        printed = pd.read_csv(io.StringIO(self.command("decode", "--model", self.folder / "a", "--demos", demos)))
        pd.testing.assert_frame_equal(dtil.Team.load(self.folder / "a").decode(demos), printed, atol=1e-5)

    def test_a_team_and_demonstrations_pickle_into_other_processes(self) -> None:
        sets = [dtil.load(matches(seed), **COLUMNS) for seed in (1, 2)]
        found = joblib.Parallel(2)(joblib.delayed(self.team.decode)(demos) for demos in sets)
        pd.testing.assert_frame_equal(found[1], pickle.loads(pickle.dumps(self.team)).decode(sets[1]))

    def test_the_filter_and_the_actor_take_rows(self) -> None:
        frame, watcher = matches(1).query("match == '=0'"), self.team.filter()
        beliefs = pd.concat([watcher.step(rows) for _, rows in frame.groupby("when")])
        # Each answer is about the step before.
        said, truth = beliefs.query("agent == 7")["subtask"][1:], frame.query("shirt == 7")["gait"][:-1]
        self.assertGreater((said.to_numpy() == truth.to_numpy()).mean(), 0.8)
        actor = self.team.actor()
        actor.pin(8, "run")
        self.assertEqual((actor.act({8: {"x": 0.0, "y": 1.0}})[8].shape, actor.subtasks), ((2,), {8: "run"}))

    def test_decoding_and_the_filter_warn_of_unlike_data(self) -> None:
        frame, watcher = matches(1).assign(x=lambda frame: frame["x"] + 5000), self.team.filter()
        with self.assertWarnsRegex(dtil.DtilWarning, "unlike the training data: `x` is around"):
            self.team.decode(dtil.load(frame, **COLUMNS))
        with warnings.catch_warnings(record=True, action="always") as found:
            for _, rows in frame.query("match == '=0'").groupby("when"):
                watcher.step(rows)
        self.assertEqual(sum("unlike the training data" in str(warning.message) for warning in found), 2)

    def test_a_live_environment_is_learned_and_played(self) -> None:
        env, before = gymnasium.make("CartPole-v1"), np.random.get_state()[1].tolist()  # type: ignore[index,union-attr]
        demos = dtil.record(
            env, lambda seen: {name: int(own[2] + own[3] > 0) for name, own in seen.items()}, episodes=5
        )
        team = dtil.train(demos, env, subtasks=1, steps=1200, config=QUICK, progress=False)
        self.assertGreater(team.play(env, episodes=5)["team_return"], 150)
        self.assertEqual(np.random.get_state()[1].tolist(), before)  # type: ignore[index,union-attr]
        seen = {"agent_0": np.float32([0, 0, 0.1, 1])}  # type: ignore[arg-type]
        self.assertEqual(team.actor(env, temperature=0).act(seen), {"agent_0": 1})
        self.assertEqual(team.filter().step(seen, {"agent_0": 1})["probability"].tolist(), [1])

    def test_ctrl_c_from_another_thread_stops_training_and_saves_it(self) -> None:
        def interrupt() -> None:
            while not (self.folder / "run.json").exists():
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGINT)

        # A shell's background job starts with Ctrl-C ignored, and would train for ever.
        self.addCleanup(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        threading.Thread(target=interrupt, daemon=True).start()
        with self.assertRaises(KeyboardInterrupt):
            dtil.train(dtil.record("flood", episodes=6), "flood", steps=10**8, out=self.folder, progress=False)
        self.assertTrue((self.folder / "checkpoint.bin").exists())
        self.assertTrue(dtil.Team.load(self.folder).is_unfinished and not self.team.is_unfinished)

    def test_a_device_that_the_wheel_lacks_says_what_to_do(self) -> None:
        self.team.save(self.folder)
        self.assertEqual(dtil.Team.load(self.folder, device="cpu").agents, self.team.agents)
        with self.assertRaisesRegex(dtil.Error, "--features wgpu"):
            dtil.Team.load(self.folder, device="wgpu")
        with self.assertRaisesRegex(dtil.Error, "unknown device"):
            dtil.train(dtil.load(matches(0), **COLUMNS), device="gpu")

    def test_errors_and_warnings_have_our_messages(self) -> None:
        with self.assertRaisesRegex(ValueError, "did you mean `movement`"):
            dtil.load(matches(0), movment=["x"])
        with self.assertRaisesRegex(FileNotFoundError, "nowhere"):
            dtil.load("nowhere.csv")
        with self.assertRaisesRegex(dtil.InputError, "`y`"):
            self.team.decode(matches(0).drop(columns="y"))
        with self.assertWarnsRegex(dtil.DtilWarning, "ignored `note`"):
            dtil.load(matches(0).assign(note=1), observations=["x"], **COLUMNS)


class Frames(unittest.TestCase):
    def setUp(self) -> None:
        warnings.simplefilter("ignore", dtil.DtilWarning)
        self.frame = pd.DataFrame(
            {
                "agent": np.repeat([7, 9], 60),
                "time": pd.to_timedelta(np.tile(np.arange(60) * 33_333_333, 2), unit="ns"),
                "place": [[np.sin(step), np.cos(step / 3)] for step in range(120)],
            }
        )

    def labelled_times(self, frame: pd.DataFrame, start: Any, end: Any) -> list[Any]:
        labels = pd.DataFrame({"agent": [7, 9], "start": start, "end": end, "subtask": ["in", "out"]})
        demos = dtil.load(frame, movement="place", labels=labels, unmarked="out")
        decoded = dtil.train(demos, algo="hbc").decode(demos)
        joined = frame.merge(decoded, left_on=["agent", "time"], right_on=["agent", "step"])
        self.assertEqual(len(joined), len(frame))
        return list(joined.index[joined.subtask == "in"])

    def test_durations_and_zones_keep_their_meaning_and_a_decoding_joins_every_row(self) -> None:
        self.assertEqual(self.labelled_times(self.frame, pd.Timedelta("1s"), pd.Timedelta("1.1s")), [30, 31, 32, 33])
        late = self.frame.time + pd.to_timedelta(np.where(self.frame.agent == 9, 1 + np.arange(120) % 3, 0), unit="ms")
        zoned = self.frame.assign(time=pd.Timestamp("2024-05-01 10:00", tz="Europe/Berlin") + late)
        start = pd.Timestamp("2024-05-01 10:00:00.99")
        self.assertEqual(self.labelled_times(zoned, start, start + pd.Timedelta("0.1s")), [30, 31, 32])

    def test_polars_arrow_and_lists_read_as_pandas_does(self) -> None:
        def arrays(source: Any) -> list[Any]:
            with tempfile.TemporaryDirectory() as folder:
                dtil.load(source, movement="place").save(path := Path(folder) / "demos.npz")
                with np.load(path) as saved:
                    return [saved[name].tolist() for name in ("observations_1", "times", "episode_lengths")]

        table = pa.Table.from_pandas(self.frame)
        for other in (table, pl.from_arrow(table), [self.frame]):
            self.assertEqual(arrays(other), arrays(self.frame))
        self.assertEqual(arrays([self.frame, table])[2], [60, 60])


class Guide(unittest.TestCase):
    def test_its_commands_and_its_python_run_and_decode_well(self) -> None:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        guide = (ROOT / "docs/guide.md").read_text()
        shutil.copy(ROOT / "examples/python/otters.py", folder)
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        truth = {row[:3]: row[5] for row in otters.rows(0)}
        for commands in re.findall("```sh\n(.*?)```", guide, re.DOTALL):
            subprocess.run(["bash", "-e", "-c", commands], cwd=folder, env=os.environ | {"PATH": path}, check=True)
            if "--page" in commands:
                with chromium() as browser, opened(browser, folder / "label.html") as page:
                    label_all(page, lambda *moment: truth[moment])
                    by_page = pd.read_csv(save(page, folder))
                    self.assertIn(page.locator("#command").inner_text(), guide)
                stand_in = subprocess.check_output([sys.executable, "otters.py", "watch", "todo.csv"], cwd=folder)
                pd.testing.assert_frame_equal(by_page, pd.read_csv(io.BytesIO(stand_in)))
        columns = (folder / "columns.toml").read_text().partition("\n")[2]
        self.assertIn(f"```toml\n{columns}```", guide)

        python = "".join(re.findall("```python\n(.*?)```", guide, re.DOTALL))
        check = """
import otters
truth = pd.DataFrame(otters.rows(0), columns=["episode", "agent", "step", "x", "y", "truth"]).merge(steps)
assert (truth["truth"].replace("chase", "play") == truth["subtask"]).mean() > 0.9
later = pd.Series([row[5] for row in otters.rows(1)]).replace("chase", "play")
assert (later == new["decoded_subtask"]).mean() > 0.9 and (later == pd.read_csv("decoded.csv")["subtask"]).mean() > 0.9
"""
        subprocess.run([sys.executable, "-c", python + check], cwd=folder, check=True)
