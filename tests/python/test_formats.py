"""Files that NumPy, pandas and pickle really wrote, and ours as NumPy and TensorBoard read them."""

import datetime
import json
import pickle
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
                {"observations_0": np.where(SEEN == 25, np.nan, SEEN)},
                ("in.npz", "episode 1", "step 1", "agent 0", "NaN"),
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
        self.dtil("train --demos d.npz --env flood --config small.toml --out run")
        lines = [json.loads(line) for line in (self.folder / "run/metrics.jsonl").read_text().splitlines()]
        expected = [
            (line["updates"], line["metrics"]["action_loss"]) for line in lines if "action_loss" in line["metrics"]
        ]
        events = EventAccumulator(str(self.folder / "run")).Reload().Scalars("action_loss")
        self.assertGreater(len(events), 5)
        np.testing.assert_allclose([(event.step, event.value) for event in events], expected, rtol=1e-6)
