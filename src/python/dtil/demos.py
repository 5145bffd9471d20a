"""Recordings of a team."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from . import _native
from ._values import Path, restore, toml
from ._worlds import hosting, named
from .errors import InputError, warn

if TYPE_CHECKING:
    from .team import Team

Source: TypeAlias = Path | pd.DataFrame | Mapping[str, Any]
Labels: TypeAlias = Path | pd.DataFrame | Sequence[Path | pd.DataFrame]
IDS = ("episode", "step", "agent", "subtask")


class Demonstrations:
    """Episodes of one team, with labels on any steps or on none. Get them from `load` or `record`."""

    def __init__(self, native: _native.Demos, ids: Mapping[str, Any] | None = None) -> None:
        self._native = native
        self._ids = dict(ids or {})

    def with_labels(self, labels: Labels) -> Demonstrations:
        """A copy with more labels: files or DataFrames of `episode, agent, start, end, subtask`, or from BORIS."""
        with tempfile.TemporaryDirectory() as folder:
            paths: list[Path] = []
            for number, one in enumerate(labels if isinstance(labels, (list, tuple)) else [labels]):
                paths.append(os.path.join(folder, f"labels {number}") if isinstance(one, pd.DataFrame) else one)
                if isinstance(one, pd.DataFrame):
                    with open(paths[-1], "wb") as file:
                        file.write(as_csv(flattened(one)))
            native = self._native.with_labels(paths)
        warn(native.notes()[len(self._native.notes()) :])
        return Demonstrations(native, self._ids)

    def summary(self) -> dict[str, Any]:
        """What `dtil inspect --json` prints: `episodes`, `steps`, `agents`, `labelled_steps` and more."""
        return dict(json.loads(self._native.summary()[1]))

    def save(self, path: Path) -> None:
        """Writes NPZ or CSV, as the name's ending says."""
        self._native.save(path)

    def _table(self, table: Mapping[str, Any], texts: Sequence[str], numbers: Sequence[str]) -> pd.DataFrame:
        warn(table["warnings"])
        own = self._ids | dict.fromkeys(["start", "end"], self._ids.get("step"))
        ids = zip(texts, table["texts"] or [[]] * len(texts), strict=True)
        values = zip(numbers, table["numbers"] or [[]] * len(numbers), strict=True)
        columns = {name: restore(column, own.get(name)) for name, column in ids}
        return pd.DataFrame(columns | {name: np.array(column, dtype=float) for name, column in values})

    def __repr__(self) -> str:
        return self._native.summary()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            self.save(path := os.path.join(folder, "demos.npz"))
            with open(path, "rb") as file:
                return _unpickle, (file.read(), self._native.columns(), self._ids)


def _unpickle(npz: bytes, columns: str, ids: Mapping[str, Any]) -> Demonstrations:
    return Demonstrations(_native.Demos.from_bytes(npz, "", None, None).with_columns(columns), ids)


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the named levels of its index as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=levels) if levels and frame.columns.nlevels == 1 else frame


def as_csv(frame: pd.DataFrame) -> bytes:
    durations = frame.select_dtypes("timedelta").columns
    if len(durations):
        frame = frame.copy()
        frame[durations] = frame[durations].apply(lambda column: column.dt.total_seconds())
    # With several header rows, the index stands in the first column, as in DeepLabCut's files.
    return str(frame.to_csv(index=frame.columns.nlevels > 1, lineterminator="\n")).encode()


def load(
    source: Source, *, labels: Labels | None = None, columns: Path | None = None, like: Team | None = None, **keys: Any
) -> Demonstrations:
    """Reads a file, a folder of tables, a DataFrame, or a dict of arrays that are named as in an NPZ file.

    `keys` say what a table's columns are: `episode`, `step`, `agent`, `agents`, `fields`, `role`, `observations`,
    `action`, `actions`, `movement`, `position`, `teammates`, `subtask`, `rate` and `unmarked`. `columns` is a TOML file
    of them instead, and `like` a team that remembers them. What is guessed or ignored comes as a `DtilWarning`.
    """
    if columns is not None and keys:
        raise InputError("give a columns file or its keys, and not both")
    told = (toml(keys), columns, None if like is None else like._native)
    ids = {}
    if isinstance(source, pd.DataFrame):
        frame = flattened(source)
        native = _native.Demos.from_bytes(as_csv(frame), *told)
        positions = {str(name).strip(): position for position, name in enumerate(frame.columns)}
        used = [(key, name) for key, name in zip(IDS, native.id_columns(), strict=True) if name in positions]
        ids = {key: frame.iloc[:, positions[str(name)]].drop_duplicates() for key, name in used}
    elif isinstance(source, Mapping):
        np.savez(buffer := io.BytesIO(), **source)
        native = _native.Demos.from_bytes(buffer.getvalue(), *told)
    elif isinstance(source, (str, os.PathLike)):
        native = _native.Demos.load(source, *told)
    else:
        raise InputError(f"cannot read a {type(source).__name__}; give a path, a DataFrame or a dict of arrays")
    warn(native.notes())
    demos = Demonstrations(native, ids)
    return demos if labels is None else demos.with_labels(labels)


def record(env: Any, policy: Any = None, episodes: int = 50, seed: int = 0) -> Demonstrations:
    """Records a policy in a live environment, or the expert of a built-in world such as `"movers"`.

    `policy` is `"random"`, or a function from a dict of observations by agent to a dict of actions.
    """
    if policy is None and not isinstance(env, str):
        raise InputError('a live environment has no expert of its own; give a policy, or "random"')
    if callable(policy) and isinstance(env, str):
        raise InputError("a Python policy needs a live environment, and not the name of one")
    policy_name = policy if isinstance(policy, str) else None
    with hosting(env, policy) as host:
        return Demonstrations(_native.record(host, named(env), policy_name, episodes, seed))
