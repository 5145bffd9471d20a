"""Typed tables and HDF5 files, as Arrow, polars, openpyxl, pandas, h5py and Minari really write them."""

import datetime
import decimal
import gzip
import json
import os
import warnings
from typing import Any
from unittest import mock

import gymnasium
import h5py
import minari
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from support import Case

STEPS = np.arange(12)
PLACES = np.stack([np.sin(STEPS), STEPS / 8], axis=1).astype(np.float32)
TRACK = pd.DataFrame({"frame": STEPS, "x": PLACES[:, 0], "y": PLACES[:, 1]})


class Tables(Case):
    def read(self, name: str, columns: str | None = None, more: str = "") -> dict[str, Any]:
        (self.folder / "columns.toml").write_text(columns or "")
        self.dtil(f"convert {name} out.npz {'--columns columns.toml' if columns else ''} {more}")
        with np.load(self.folder / "out.npz") as arrays:
            return dict(arrays)

    def test_every_kind_of_file_gives_the_same_arrays(self) -> None:
        TRACK.to_csv(self.folder / "t.csv", index=False)
        (self.folder / "t.csv.gz").write_bytes(gzip.compress((self.folder / "t.csv").read_bytes()))
        pd.read_csv(self.folder / "t.csv").to_excel(self.folder / "t.xlsx", index=False, startrow=2)
        TRACK.to_parquet(self.folder / "t.parquet", row_group_size=5)
        expected = self.read("t.csv", "movement = ['x', 'y']")
        for name in ("t.csv.gz", "t.xlsx", "t.parquet"):
            np.testing.assert_equal(self.read(name, "movement = ['x', 'y']"), expected, name)

    def test_lists_structs_and_decimals_become_their_numbers(self) -> None:
        table = {
            "frame": pa.array([decimal.Decimal(int(step)) for step in STEPS], pa.decimal128(10, 0)),
            "state": [None if step == 3 else [[float(step)], [-1.5]] for step in STEPS],
            "place": [{"x": decimal.Decimal("-1.25"), "y": float(step)} for step in STEPS],
            "picture": [{"bytes": b"\x89PNG"}] * 12,
            "action": pa.array([decimal.Decimal(int(step % 3)) for step in STEPS], pa.decimal128(10, 0)),
        }
        pq.write_table(pa.table(table), self.folder / "t.parquet")
        arrays = self.read("t.parquet")
        np.testing.assert_equal(arrays["observations_0"][2:4], [[2, -1.5, -1.25, 2], [np.nan, np.nan, -1.25, 3]])
        self.assertEqual((arrays["actions_0"].dtype.kind, arrays["actions_0"][5]), ("i", 2))

    def test_a_null_list_moves_no_value_and_unmarked_text_is_text(self) -> None:
        points = [None] * 20 + [[[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], [[1.0, 2.0], None, [7.0, 8.0]]]
        table = {"points": points, "x": np.arange(22.0), "action": [0, 1] * 11, "label": [b"walk"] * 22}
        pq.write_table(pa.table(table), self.folder / "t.parquet")
        arrays = self.read("t.parquet")
        np.testing.assert_equal(arrays["observations_0"][21], [1, 2, np.nan, np.nan, 7, 8, 21])
        self.assertEqual(list(arrays["subtask_names_0"]), ["walk"])

    def test_a_merged_cell_stands_for_the_rows_that_it_covers(self) -> None:
        pd.concat([TRACK.assign(agent=name) for name in "ab"]).to_csv(self.folder / "t.csv", index=False)
        labels = pd.DataFrame({"agent": "b", "start": [0, 2], "end": [1, 3], "subtask": ["walk", "run"]})
        labels.set_index(["agent", "start"]).to_excel(self.folder / "labels.xlsx", merge_cells=True)
        arrays = self.read("t.csv", "movement = ['x', 'y']", "--labels labels.xlsx")
        self.assertEqual(("subtasks_0" in arrays, list(arrays["subtasks_1"][:5])), (False, [1, 1, 0, 0, -1]))

    def test_times_keep_their_zone_and_their_unit(self) -> None:
        start = pd.Timestamp("2024-05-01 10:00", tz="Europe/Berlin")
        cases = [
            (start + pd.to_timedelta(STEPS * 500, unit="ms"), "2024-05-01 10:00:00.500+02:00"),
            (pd.to_timedelta(STEPS * 500, unit="ms"), "0.5"),
        ]
        (self.folder / "labels.csv").write_text("Start (s),Stop (s),label\n2,3,a\n")
        for times, second in cases:
            frame = TRACK.drop(columns="frame").assign(time=times)
            frame.to_parquet(self.folder / "pandas.parquet")
            pl.from_pandas(frame).write_parquet(self.folder / "polars.parquet")
            for name in ("pandas.parquet", "polars.parquet"):
                arrays = self.read(name, "movement = 'x'", "--labels labels.csv")
                self.assertEqual(
                    (arrays["times"][1], list(np.flatnonzero(arrays["subtasks_0"] == 0))), (second, [4, 5, 6])
                )

    def test_the_index_of_pandas_and_partitions_are_obeyed(self) -> None:
        TRACK[["x"]].set_index(pd.RangeIndex(1000, 1012, name="frame")).to_parquet(self.folder / "t.parquet")
        self.assertEqual(self.read("t.parquet", "movement = 'x'")["first_steps"], [1000])
        TRACK.iloc[[0, 1, 2, 4, 5]].to_parquet(self.folder / "t.parquet")
        self.assertEqual(list(self.read("t.parquet", "movement = 'x'")["observation_names_0"]), ["x", "y"])
        for half in (TRACK[:6], TRACK[6:]):
            both = pd.concat([half.assign(trial="a b"), half.assign(trial="c")], ignore_index=True)
            both.to_parquet(self.folder / "parts", partition_cols=["trial"])
        arrays = self.read("parts", "movement = 'x'")
        self.assertEqual((list(arrays["episode_names"]), list(arrays["episode_lengths"])), (["a b", "c"], [12, 12]))

    def test_a_workbook_has_typed_dates_and_several_sheets(self) -> None:
        book = openpyxl.Workbook()
        book.worksheets[0].append(["Read me"])
        for title in ("monday", "tuesday"):
            sheet = book.create_sheet(title)
            sheet.append(["time", "x"])
            for step in range(5):
                sheet.append([datetime.datetime(2024, 2, 1, 9, step), step / 2])
        book.save(self.folder / "t.xlsx")
        arrays = self.read("t.xlsx", "movement = 'x'")
        self.assertEqual(
            (list(arrays["episode_names"]), arrays["times"][1]), (["monday", "tuesday"], "2024-02-01 09:01:00")
        )

    def test_a_lerobot_folder_needs_no_keys(self) -> None:
        for folder in ("meta", "data/chunk-000", "videos"):
            (self.folder / "set" / folder).mkdir(parents=True)
        (self.folder / "set/meta/info.json").write_text(json.dumps({"fps": 30}))
        TRACK.to_parquet(self.folder / "set/meta/tasks.parquet")
        table = {"observation.state": list(PLACES), "action": list(-PLACES), "timestamp": STEPS % 6 / 30}
        ids = {"frame_index": STEPS % 6, "episode_index": STEPS // 6, "index": STEPS, "task_index": 0 * STEPS}
        pq.write_table(pa.table(table | ids), self.folder / "set/data/chunk-000/file-000.parquet")
        arrays = self.read("set")
        np.testing.assert_equal([arrays["observations_0"], arrays["actions_0"]], [PLACES, -PLACES])
        self.assertEqual(list(arrays["episode_lengths"]), [6, 6])
        self.dtil("train --demos set --out model")
        self.assertTrue((self.folder / "model/model.json").exists())

    def test_minari_as_its_own_package_writes_it(self) -> None:
        for world in ("CartPole", "Pendulum"):
            with mock.patch.dict(os.environ, MINARI_DATASETS_PATH=str(self.folder)), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                env = minari.DataCollector(gymnasium.make(f"{world}-v1", max_episode_steps=15))
                env.action_space.seed(0)
                for seed in range(11):
                    env.reset(seed=seed)
                    while not any(env.step(env.action_space.sample())[2:4]):
                        pass
                episodes = list(env.create_dataset(f"{world.lower()}-v0"))
            arrays = self.read(f"{world.lower()}-v0")
            np.testing.assert_equal(arrays["observations_0"], np.concatenate([own.observations for own in episodes]))
            np.testing.assert_equal(arrays["actions_0"], np.concatenate([own.actions for own in episodes]))
            self.assertEqual(list(arrays["terminated"]), [own.terminations[-1] for own in episodes])

    def test_robomimic_without_its_pictures(self) -> None:
        with h5py.File(self.folder / "demo.hdf5", "w") as file:
            for number in (10, 2):
                demo = file.create_group(f"data/demo_{number}")
                demo["actions"], demo["dones"], demo["states"] = PLACES, STEPS == 11, np.zeros((12, 9))
                demo["obs/gripper"], demo["obs/camera"] = PLACES + number, np.zeros((12, 4, 4, 3), np.uint8)
            file["mask/train"] = [b"demo_2"]
        arrays = self.read("demo.hdf5")
        np.testing.assert_equal(arrays["observations_0"], np.concatenate([PLACES + 2, PLACES + 10]))
        self.assertIn("`obs/camera`", self.dtil("inspect demo.hdf5"))

    def test_an_array_that_claims_more_than_its_file_holds_is_refused(self) -> None:
        with h5py.File(self.folder / "demo.hdf5", "w") as file:
            file["data/demo_0/states"] = PLACES
            file.create_dataset("data/demo_0/actions", (10**8, 2), "f4", chunks=(12, 2))
        self.refused("inspect demo.hdf5", "demo.hdf5", "actions", "800000000")

    def test_deeplabcut_in_both_formats_of_pandas_equals_its_csv(self) -> None:
        levels = [["net"], ["ann", "ли"], ["nose", "neck"], ["x", "y", "likelihood"]]
        columns = pd.MultiIndex.from_product(levels, names=["scorer", "individuals", "bodyparts", "coords"])
        frame = pd.DataFrame(np.random.default_rng(0).uniform(0.5, 1, (12, 12)), columns=columns)
        frame.to_csv(self.folder / "t.csv")
        expected = self.read("t.csv", self.dtil("inspect t.csv --guess"))
        self.assertEqual(expected["observations_1"].shape, (12, 4))
        for kind in ("table", "fixed"):
            frame.to_hdf(self.folder / "t.h5", key="df_with_missing", format=kind, mode="w")
            np.testing.assert_equal(self.read("t.h5"), expected, kind)

    def test_sleap_and_an_unknown_hdf5_file(self) -> None:
        with h5py.File(self.folder / "t.h5", "w") as file:
            file["tracks"] = np.stack([PLACES.T[:, None], PLACES.T[:, None] + 5])
            file["node_names"], file["track_names"] = np.array([b"head"]), np.array([b"ann", b"bob"])
        np.testing.assert_equal(self.read("t.h5")["observations_1"], PLACES + 5)
        with h5py.File(self.folder / "t.h5", "w") as file:
            file["spikes"] = STEPS
        self.refused("inspect t.h5", "t.h5", "`spikes`")
