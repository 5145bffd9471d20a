"""DataFrames of pandas, polars and Arrow, as typed columns for the native module."""

import datetime
import decimal
import io
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ._values import Path
from .errors import InputError

# A name, a kind, the values as NumPy holds them, and any texts that those refer to.
Column: TypeAlias = tuple[str, str, bytes, list[str]]
Table: TypeAlias = Path | bytes | tuple[list[list[str]], list[Column]]
MISSING = np.iinfo(np.int64).min
LISTS = (list, tuple, np.ndarray)


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_table(source: Any) -> Table:
    """polars and Arrow write Parquet themselves, which keeps every type."""
    if isinstance(source, (str, os.PathLike)):
        return source
    if isinstance(source, pd.DataFrame):
        return of_pandas(flattened(source))
    buffer = io.BytesIO()
    if library_of(source) == "polars" and hasattr(source, "lazy"):
        source.lazy().collect().write_parquet(buffer, compression="uncompressed")
    elif library_of(source) == "pyarrow" and hasattr(source, "schema"):
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.table(source), buffer, compression="none")
    else:
        raise InputError(
            f"cannot read a {type(source).__name__}; give a path, a DataFrame, a list of those, or a dict of arrays"
        )
    return buffer.getvalue()


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or library_of(value) in ("polars", "pyarrow")


def rows_of_lines(frame: Any, lines: Sequence[int]) -> Any:
    """The native module numbers a frame's rows as the lines of a text, from 1 and below its header."""
    header_lines = frame.columns.nlevels if isinstance(frame, pd.DataFrame) else 1
    return np.array(lines, dtype=np.int64) - header_lines - 1


def with_columns(frame: Any, added: Mapping[str, pd.Series]) -> Any:
    """A copy of a frame with more columns. Each is indexed by the positions of the rows that it has values for."""
    if library_of(frame) == "polars":
        frame = frame.lazy().collect()
    names = frame.schema.names if library_of(frame) == "pyarrow" else frame.columns
    if taken := [name for name in added if name in names]:
        raise InputError(f"the frame already has a column `{taken[0]}`; give another `prefix`")
    frame = frame.copy() if isinstance(frame, pd.DataFrame) else frame
    for name, values in added.items():
        # Whole numbers would become floats beside a missing value.
        filled = (values.astype("Int64") if values.dtype.kind in "iu" else values).reindex(range(len(frame)))
        if isinstance(frame, pd.DataFrame):
            levels = frame.columns.nlevels
            frame[(name, *[""] * (levels - 1)) if levels > 1 else name] = filled.array
            continue
        cells = filled.astype(object).where(filled.notna(), None).tolist()
        if library_of(frame) == "polars":
            import polars

            frame = frame.with_columns(polars.Series(name, cells))
        else:
            import pyarrow

            frame = frame.append_column(name, pyarrow.array(cells))
    return frame


def distinct_values(source: Any, name: str) -> Any:
    """Those of a frame's column, or None if there is no such thing."""
    if isinstance(source, pd.DataFrame):
        frame = flattened(source)
        positions = [position for position, own in enumerate(frame.columns) if str(own).strip() == name]
        return frame.iloc[:, positions[0]].drop_duplicates() if positions else None
    if library_of(source) == "polars" and name in source.collect_schema():
        return pd.Series(source.lazy().select(name).unique().collect()[name].to_list())
    if library_of(source) == "pyarrow" and name in source.schema.names:
        return source[name].unique().to_pandas()
    return None


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the named levels of its index as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=levels) if levels and frame.columns.nlevels == 1 else frame


def of_pandas(frame: pd.DataFrame) -> Table:
    series: list[tuple[Any, Any]] = list(frame.items())
    if frame.columns.nlevels > 1:
        # As in pandas' own CSV, the index comes first, below the titles of the header rows or its own name.
        titles = tuple(title or "" for title in frame.columns.names)
        indexes = [
            (titles if name is None else (*titles[:-1], name), frame.index.get_level_values(level).to_series())
            for level, name in enumerate(frame.index.names)
        ]
        series = indexes + series
    else:
        series = [((name,), values) for name, values in series]
    found = [(header, column) for header, values in series for column in columns(str(header[-1]), values)]
    rows = [[str(header[row]) for header, _ in found] for row in range(frame.columns.nlevels - 1)]
    return rows, [column for _, column in found]


def columns(name: str, values: Any) -> Iterator[Column]:
    """One column, or one for each value of its lists or dicts."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "OV" and not isinstance(values.dtype, pd.StringDtype):
        # `[()]` unwraps an array with no dimensions, and leaves any other as it is.
        cells = [cell[()] if isinstance(cell, np.ndarray) else cell for cell in values.to_list()]
        values = pd.Series(cells, dtype=object)
        first = next(iter(values.dropna()), None)
        if isinstance(first, Mapping):
            for key in first:
                part = values.map(lambda cell, key=key: cell.get(key) if isinstance(cell, Mapping) else None)
                yield from columns(f"{name}_{key}", part)
            return
        if isinstance(first, LISTS):
            shape = longest_lists(values)
            parts = pd.DataFrame([padded(cell, shape) for cell in values])
            for place, part in parts.items():
                yield from columns(f"{name}_{place}" if parts.shape[1] > 1 else name, part)
            return
        is_decimal = isinstance(first, decimal.Decimal)
        values = pd.to_numeric(values) if is_decimal else values.infer_objects()
    yield name, *typed(values)


def longest_lists(cells: Iterable[Any]) -> tuple[int, ...]:
    """The greatest length of the cells' lists at each depth."""
    shapes = {
        cell.shape if isinstance(cell, np.ndarray) and cell.dtype != object else (len(cell), *longest_lists(cell))
        for cell in cells
        if isinstance(cell, LISTS)
    }
    return tuple(map(max, itertools.zip_longest(*shapes, fillvalue=0)))


def padded(cell: Any, shape: tuple[int, ...]) -> list[Any]:
    """A nested list's values. As in Parquet, a short or null inner list does not shift those after it."""
    items = list(cell) if isinstance(cell, LISTS) else [] if pd.isna(cell) else [cell]
    items += [None] * (shape[0] - len(items))
    return items if len(shape) == 1 else [value for item in items for value in padded(item, shape[1:])]


def typed(values: Any) -> tuple[str, bytes, list[str]]:
    kind = values.dtype.kind
    if kind == "f":
        is_single = values.dtype.itemsize <= 4
        numbers = values.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
        return "singles" if is_single else "numbers", numbers.tobytes(), []
    if kind == "i" or (kind == "u" and not (values > np.iinfo(np.int64).max).any()):
        return "wholes", values.astype("Int64").to_numpy(np.int64, na_value=MISSING).tobytes(), []
    if kind == "m":
        return "durations", values.astype("timedelta64[ns]").to_numpy().tobytes(), []
    if kind == "M" and (zone := getattr(values.dt, "tz", None)) is not None:
        instants = values.dt.tz_convert("UTC").dt.tz_localize(None).astype("datetime64[ns]")
        return "dates", instants.to_numpy().tobytes(), [zone_name(zone)]
    if kind == "M":
        dates = values.astype("datetime64[ns]").to_numpy()
        days = dates.astype("datetime64[D]")
        return (
            ("days", days.tobytes(), [])
            if np.array_equal(days, dates, equal_nan=True)
            else ("dates", dates.tobytes(), [])
        )
    codes, distinct = pd.factorize(values)
    return "texts", np.where(codes < 0, MISSING, codes).astype(np.int64).tobytes(), [str(text) for text in distinct]


def zone_name(zone: datetime.tzinfo) -> str:
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(datetime.timezone(offset))
    # dateutil knows a zone only by its file.
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]
