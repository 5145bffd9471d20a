"""Recordings of a team."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from . import _native
from ._frames import as_table, distinct_values
from ._values import Path, names_among, restore, toml, unsigned
from ._worlds import hosting, named
from .errors import InputError, warn

if TYPE_CHECKING:
    from .team import Team


class ArrowTable(Protocol):
    """A frame of polars or a table of Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table: TypeAlias = Path | pd.DataFrame | ArrowTable
Source: TypeAlias = Table | Sequence[Table] | Mapping[str, Any]
Labels: TypeAlias = Table | Sequence[Table]
IDS = ("episode", "step", "agent", "subtask")


class Demonstrations:
    """Episodes of one team, with labels on any steps or on none. Get them from `load` or `record`."""

    def __init__(self, native: _native.Demos, ids: Mapping[str, Any] | None = None) -> None:
        self._native = native
        self._ids = dict(ids or {})

    def with_labels(self, labels: Labels) -> Demonstrations:
        """A copy with more labels: files or frames of `episode, agent, start, end, subtask`, or BORIS's or ELAN's."""
        native = self._native.with_labels([as_table(one) for one in listed(labels)])
        warn(("assumption", note) for note in native.notes()[len(self._native.notes()) :])
        return Demonstrations(native, self._ids)

    @property
    def episodes(self) -> list[str]:
        """Each episode's name, or else its number. Where gaps cut a recording in parts, its name comes once."""
        return list(dict.fromkeys(self._native.episode_names()))

    def select(self, episodes: Any) -> Demonstrations:
        """The episodes with these names, as `episodes` lists them: several, or one. `"day1..day5"` includes both."""
        several = episodes if isinstance(episodes, Iterable) and not isinstance(episodes, str) else [episodes]
        return Demonstrations(self._native.select(names_among(several, self.episodes)), self._ids)

    def split(self, test_share: float = 0.2, seed: int = 0) -> tuple[Demonstrations, Demonstrations]:
        """A training set and a test set, drawn at random. Each recording goes whole into one of them."""
        train, test = self._native.split(test_share, unsigned("seed", seed))
        return Demonstrations(train, self._ids), Demonstrations(test, self._ids)

    def summary(self) -> dict[str, Any]:
        """What `dtil inspect --json` prints: `episodes`, `steps`, `agents`, `labelled_steps` and more."""
        return dict(json.loads(self._native.summary()[1]))

    def save(self, path: Path) -> None:
        """Writes NPZ or CSV, as the name's ending says."""
        self._native.save(path)

    def _table(self, table: Mapping[str, Any]) -> pd.DataFrame:
        """A decoded table of the native module, with its ids in the types that this data had."""
        warn(table["warnings"])
        originals = self._ids | dict.fromkeys(["start", "end"], self._ids.get("step"))
        ids = {name: restore(texts, originals.get(name)) for name, texts in table["texts"]}
        return pd.DataFrame(ids | {name: np.array(values, dtype=float) for name, values in table["probabilities"]})

    def __repr__(self) -> str:
        return self._native.summary()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            self.save(path := os.path.join(folder, "demos.npz"))
            with open(path, "rb") as file:
                return _unpickle, (file.read(), self._native.columns(), self._ids)


def _unpickle(npz: bytes, columns: str, ids: Mapping[str, Any]) -> Demonstrations:
    return Demonstrations(_native.Demos.from_npz(npz, "", None, None).with_columns(columns), ids)


def listed(sources: Any) -> Sequence[Any]:
    return sources if isinstance(sources, (list, tuple)) else [sources]


def ids_of(sources: Sequence[Any], native: _native.Demos) -> dict[str, Any]:
    """The distinct values of each column of ids, so that answers can come back in their types."""
    ids = {}
    for key, name in zip(IDS, native.id_columns(), strict=True):
        found = [distinct_values(source, name) for source in sources] if name is not None else []
        if found and all(values is not None for values in found):
            ids[key] = pd.concat(found).drop_duplicates()
    return ids


def load(
    source: Source, *, labels: Labels | None = None, columns: Path | None = None, like: Team | None = None, **keys: Any
) -> Demonstrations:
    """Reads a file, a folder, a frame of pandas, polars or Arrow, a list of those, or a dict of NPZ's arrays.

    `keys` are those of a columns file, such as `episode`, `step`, `agent`, `observations`, `movement` and `subtask`.
    `columns` is such a file instead, and `like` a team that remembers them. What is guessed or ignored comes as a
    `DtilWarning`.
    """
    if columns is not None and keys:
        raise InputError("give a columns file or its keys, and not both")
    told = (toml(keys), columns, None if like is None else like._native)
    ids = {}
    if isinstance(source, Mapping):
        np.savez(buffer := io.BytesIO(), **source)
        native = _native.Demos.from_npz(buffer.getvalue(), *told)
    elif isinstance(source, (str, os.PathLike)):
        native = _native.Demos.load(source, *told)
    else:
        native = _native.Demos.from_tables([as_table(one) for one in listed(source)], *told)
        ids = ids_of(listed(source), native)
    warn(("assumption", note) for note in native.notes())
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
    episodes, seed = unsigned("episodes", episodes), unsigned("seed", seed)
    policy_name = policy if isinstance(policy, str) else None
    with hosting(env, policy) as host:
        return Demonstrations(_native.record(host, named(env), policy_name, episodes, seed))
