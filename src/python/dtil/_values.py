"""Python's values as the native module takes them, and its text as the values that the user had."""

import datetime
import functools
import json
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError

Path = str | os.PathLike[str]


def toml(table: Mapping[str, Any]) -> str:
    """The entries that are not None."""
    return "".join(f"{name} = {toml_value(value)}\n" for name, value in table.items() if value is not None)


def toml_value(value: Any) -> str:
    if isinstance(value, (np.generic, np.ndarray, pd.Index, pd.Series)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name} = {toml_value(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, (list, tuple)):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, (str, int, float)):
        raise InputError(f"{value!r} is not a name, a number or a list of them")
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False)


def identifier(value: Any) -> str:
    """An id as the reader spells it, to which 7.0 is 7."""
    is_whole = isinstance(value, (float, np.floating)) and float(value).is_integer()
    return str(int(value) if is_whole else value).strip()


def names_among(values: Iterable[Any], names: Sequence[str]) -> list[str]:
    """Each id as `names` spells it. A date has many spellings, so it is looked up by its value."""

    @functools.cache
    def by_date() -> dict[Any, str]:
        return {pd.to_datetime(name, format="ISO8601", errors="coerce"): name for name in names}

    def name_of(value: Any) -> str:
        is_date = isinstance(value, (datetime.date, np.datetime64)) and not pd.isna(value)
        return by_date().get(pd.Timestamp(value), str(value)) if is_date else identifier(value)

    return [name_of(value) for value in values]


def unsigned(name: str, value: int) -> int:
    """A seed or a count, checked to fit the native module's 64 bits."""
    if not 0 <= operator.index(value) < 2**64:
        raise InputError(f"`{name}` is {value}, and must be from 0 to 2**64 - 1")
    return value


def restore(texts: Sequence[str], original: Any = None) -> Any:
    """Text as values of the `original` column, and of its dtype. Without one, numbers become numbers."""
    codes, distinct = pd.factorize(pd.Series(texts, dtype=object))
    values = None if original is None else among(list(distinct), original)
    return (as_written(list(distinct)) if values is None else values).iloc[codes].reset_index(drop=True)


def among(texts: list[str], original: Any) -> Any:
    known = original.dropna().drop_duplicates()
    if known.dtype.kind == "M":
        dates = pd.to_datetime(pd.Series(texts, dtype=object), format="ISO8601", utc=known.dt.tz is not None)
        return dates.astype(original.dtype)
    if known.dtype.kind == "m":
        # A float would round the nanoseconds, and the result would then miss its row.
        nanoseconds = [round(Decimal(text) * 10**9) for text in texts]
        return pd.Series(np.array(nanoseconds, "timedelta64[ns]")).astype(original.dtype)
    if known.dtype.kind == "f":
        numbers = pd.Series([as_float(text) for text in texts], dtype=float)
        return None if numbers.isna().any() else numbers.astype(original.dtype)
    positions = {identifier(value): position for position, value in enumerate(known)}
    if all(text in positions for text in texts):
        return known.iloc[[positions[text] for text in texts]]
    # A model's subtasks need not all be among this table's labels.
    return None if known.dtype.kind in "iu" else pd.Series(texts, dtype=str)


def as_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def as_written(texts: list[str]) -> Any:
    """Whole numbers or decimals, if all are. `007` stays text."""
    if all(text.removeprefix("-").isdecimal() for text in texts):
        is_plain = all(str(int(text)) == text for text in texts)
        return pd.Series([int(text) for text in texts]) if is_plain else pd.Series(texts, dtype=str)
    numbers = pd.Series([as_float(text) for text in texts], dtype=float)
    return numbers if np.isfinite(numbers).all() and numbers.is_unique else pd.Series(texts, dtype=str)
