"""Files that NumPy, pandas and pickle really wrote, and ours as NumPy and TensorBoard read them."""

import datetime
import itertools
import json
import pickle
import warnings
from typing import Any

import numpy as np
import pandas as pd
from support import Case
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SEEN = np.arange(42).reshape(7, 2, 3)
ARRAYS: dict[str, Any] = {
    "episode_lengths": np.array([2, 3]),
    "observations_0": SEEN,
    "actions_0": np.array([0, 1, 2, 1, 0]),
    "action_masks_0": np.array([[1, 0, 1], [1, 1, 0], [0, 0, 1], [1, 1, 1], [1, 1, 0]]),
    "subtasks_0": np.array([0, 0, 1, 1, 0]),
    "terminated": np.array([1, 0]),
}


class Formats(Case):
    def assert_reads_as_the_arrays(self, name: str) -> None:
        self.dtil(f"convert {name} out.npz")
        with np.load(self.folder / "out.npz") as ours:
            for key, expected in ARRAYS.items():
                np.testing.assert_array_equal(ours[key].ravel(), expected.ravel(), key)

    def test_every_dtype_and_order(self) -> None:
        codes = [
            order + code
            for order in "<>"
            for code in ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "g")
        ]
        for code in codes:
            for order, save in (("C", np.savez), ("F", np.savez_compressed)):
                with self.subTest(code=code, order=order):
                    arrays: Any = {key: np.array(array, code, order=order) for key, array in ARRAYS.items()}  # type: ignore[call-overload]
                    save(self.folder / "in.npz", notes=np.array([{}]), **arrays)
                    self.assert_reads_as_the_arrays("in.npz")

    def test_faults_name_their_place(self) -> None:
        faults: list[tuple[dict[str, Any], tuple[str, ...]]] = [
            (
                {"observations_0": np.where(SEEN == 25, np.inf, SEEN)},
                ("in.npz", "episode 1", "step 1", "agent 0", "finite"),
            ),
            ({"observations_0": SEEN[:6]}, ("observations_0", "6 rows")),
            ({"observations_0": SEEN.astype(object)}, ("Python objects",)),
            ({"actions_0": np.array([0, 1, 2, 1, 2])}, ("episode 1", "step 2", "unavailable")),
            ({"subtasks_0": np.array([0, 0, -7, 0, 0])}, ("episode 1", "step 0", "-7")),
            ({"dtil_format_version": np.array([9])}, ("newer",)),
        ]
        for change, words in faults:
            np.savez(self.folder / "in.npz", **(ARRAYS | change))
            self.refused("inspect in.npz", *words)

    def test_names_as_numpy_and_pandas_hold_them(self) -> None:
        cases: list[tuple[Any, list[str]]] = [
            (np.array([2**63 - 2, 2**63 - 1]), ["9223372036854775806", "9223372036854775807"]),
            (np.array([2**64 - 2, 2**64 - 1], np.uint64), ["18446744073709551614", "18446744073709551615"]),
            (pd.Series(["a", "é"]).to_numpy(), ["a", "é"]),
            (np.array(["a", "é"], np.dtypes.StringDType()), ["a", "é"]),
            (np.array(["2024-02-29", "1969-12-31"], "datetime64[D]"), ["2024-02-29", "1969-12-31"]),
        ]
        for names, expected in cases:
            with self.subTest(names.dtype), warnings.catch_warnings(action="ignore"):
                np.savez(self.folder / "in.npz", episode_names=names, **ARRAYS)
                self.assert_reads_as_the_arrays("in.npz")
                self.assertEqual(np.load(self.folder / "out.npz")["episode_names"].tolist(), expected)

    def test_a_long_double_from_arm_is_never_misread(self) -> None:
        # IEEE's quadruple precision, in which 1 is the exponent 0x3fff above 112 zero bits.
        ones = np.frombuffer((bytes(14) + b"\xff\x3f") * 7, "<f16").reshape(7, 1)
        np.savez(self.folder / "in.npz", **(ARRAYS | {"observations_0": ones}))
        self.refused("inspect in.npz", "observations_0", "astype(float)")

    def test_pickled_arrays_with_swapped_axes(self) -> None:
        for axes in itertools.permutations(range(3)):
            states = np.arange(24.0).reshape(2, 3, 4).transpose(axes)
            layout = {"states": [[states]], "actions": [[np.arange(len(states))]]}
            (self.folder / "in.pkl").write_bytes(pickle.dumps(layout, 5))
            self.dtil("convert in.pkl out.npz")
            np.testing.assert_array_equal(np.load(self.folder / "out.npz")["observations_0"].ravel(), states.ravel())

    def test_parquet_reads_as_its_csv(self) -> None:
        table = pd.DataFrame({"time": pd.date_range("2024-05-01", periods=3, freq="s"), "x": [0.5, None, 2]})
        table = table.assign(zone=pd.Categorical(["a,b", "c", "c"]), action=[1, 0, 1], label=["run", None, "sit"])
        table.to_csv(self.folder / "in.csv", index=False)
        self.dtil("convert in.csv expected.csv")
        for compression in ("snappy", "zstd", "gzip", "lz4", "brotli", None):
            table.to_parquet(self.folder / "in.parquet", compression=compression)
            self.dtil("convert in.parquet found.csv")
            self.assertEqual(*((self.folder / name).read_text() for name in ("expected.csv", "found.csv")))

    def test_what_pandas_writes(self) -> None:
        np.savez(self.folder / "in.npz", **ARRAYS)
        self.dtil("convert in.npz plain.csv")
        table = pd.read_csv(self.folder / "plain.csv").sample(frac=1, random_state=0)
        for options in (
            {},
            {"sep": ";", "decimal": ","},
            {"sep": "\t", "encoding": "utf-16", "na_rep": "NA"},
            {"quoting": 1},
        ):
            table.to_csv(self.folder / "in.csv", **options)
            self.assert_reads_as_the_arrays("in.csv")

    def test_pickles_in_every_protocol(self) -> None:
        def split(rows: Any) -> list[Any]:
            return [[list(rows[:2])], [rows[2:]]]

        layout = {
            "states": split(SEEN[[0, 1, 3, 4, 5]].astype(float)),
            "next_states": split(SEEN[[1, 2, 4, 5, 6]]),
            "actions": split(ARRAYS["actions_0"]),
            "avail_actions": split(ARRAYS["action_masks_0"]),
            "latents": split(ARRAYS["subtasks_0"].tolist()),
            "dones": split([False, True, False, False, False]),
        }
        older_numpy = pickle.dumps(layout, 3).replace(b"numpy._core", b"numpy.core")
        for data in [older_numpy, *(pickle.dumps(layout, protocol) for protocol in range(2, 6))]:
            (self.folder / "in.pkl").write_bytes(data)
            self.assert_reads_as_the_arrays("in.pkl")
        (self.folder / "in.pkl").write_bytes(pickle.dumps({**layout, "day": datetime.date(2025, 5, 19)}))
        self.refused("inspect in.pkl", "datetime.date", "refused")

    def test_tensorboard_reads_what_the_log_says(self) -> None:
        self.dtil("demos --env flood --episodes 5 --out d.npz")
        self.dtil("train --demos d.npz --env flood --config small.toml --seed 1 --out run")
        watcher, first = (
            EventAccumulator(str(self.folder / "run")).Reload(),
            self.folder / "run/events.out.tfevents.dtil",
        )
        before = first.read_bytes()
        self.dtil("train --demos d.npz --env flood --config small.toml --overwrite --out run")
        lines = [json.loads(line) for line in (self.folder / "run/metrics.jsonl").read_text().splitlines()]
        expected = [
            (line["updates"], line["metrics"]["action_loss"]) for line in lines if "action_loss" in line["metrics"]
        ]
        events = watcher.Reload().Scalars("action_loss")
        self.assertGreater(len(events), 5)
        np.testing.assert_allclose([(event.step, event.value) for event in events], expected, rtol=1e-6)
        self.assertEqual(first.read_bytes(), before)
        self.assertGreater(events[0].wall_time, (self.folder / "d.npz").stat().st_mtime - 1)
