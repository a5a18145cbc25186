"""Tables that name and type their own columns: Parquet, Stata and a DataFrame."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.datafile.rows import Batch, Cell, Forms, Hints, Row, Table, as_cell, quoted
from lostat.datafile.spelling import Spelt, is_missing, spelt

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_ROWS = 200
_LABELLED = "\x1f"  # between a Stata code and its label


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Turn any library's error on reading a file into one that says it is damaged."""
    try:
        yield
    except (UsageError, MemoryError):
        raise
    except Exception as error:
        raise UsageError(f"it is a damaged or protected {kind} file ({error})") from None


def typed_table(
    names: list[str], column: Callable[[int, slice], Any], count: int, hints: Hints
) -> Table:
    """Return a table of `count` rows, read by `column(index, rows)` as Arrow arrays."""
    import pyarrow as pa

    hints.limits.check(count, 0)

    def decoded(index: int, rows: slice) -> Any:
        """Return some rows of a column as one Arrow array, with categories as their values."""
        array = column(index, rows)
        array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array

    def batches(wanted: Sequence[int], forms: Forms) -> Iterator[Batch]:
        hints.limits.check(count, count * len(wanted))
        yield Batch(np.arange(1, count + 1), [decoded(i, slice(None)) for i in wanted])

    head: list[list[Cell]] = [[""] * min(count, _SAMPLE_ROWS) for _ in names]
    texts = set()
    for index in range(len(names)):
        with suppress(ValueError, TypeError, OverflowError):  # it matters only if it is wanted
            array = decoded(index, slice(_SAMPLE_ROWS))
            head[index] = list(map(as_cell, array.to_pylist()))
            texts |= {index} if "string" in str(array.type) else set()
    sample = [Row(i, list(row)) for i, row in enumerate(zip(*head, strict=True), 1)]
    return Table(names, sample, batches, [], texts=texts)


def read_parquet(file: IO[bytes], hints: Hints) -> Table:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    names = [x for x in parquet.schema_arrow.names if not x.startswith("__index_level_")]

    def column(index: int, rows: slice) -> Any:
        chosen = {"columns": [names[index]], "use_threads": False}
        with damage_named("Parquet"):
            head = next(parquet.iter_batches(rows.stop, **chosen), None) if rows.stop else None
            found = parquet.read(**chosen) if head is None else head
            return found.column(names[:index].count(names[index]))  # a name may be there twice

    return typed_table(names, column, parquet.metadata.num_rows, hints)


def read_stata(file: IO[bytes], hints: Hints) -> Table:
    """Open a Stata file as a table.

    A labelled value is its label among labels, and its code where a number is wanted.
    """
    import pandas as pd

    def read(rows: int | None, columns: list[str] | None = None) -> "pd.DataFrame":
        file.seek(0)
        with warnings.catch_warnings(action="ignore"), damage_named("Stata"):
            reader = pd.read_stata(file, iterator=True)
            # pandas applies these very dicts, and needs their labels to differ.
            for labels in reader.value_labels().values():
                labels.update({code: f"{code}{_LABELLED}{x}" for code, x in labels.items()})
            with reader, suppress(StopIteration):
                return reader.read(rows, columns=columns)
        return pd.DataFrame()

    def batches(wanted: Sequence[int], forms: Forms) -> Iterator[Batch]:
        names = [table.names[i] for i in wanted]
        frame = read(hints.limits.rows + 1000, list(dict.fromkeys(names)))
        hints.limits.check(len(frame), frame.size)
        pairs = zip(names, forms(), strict=True)
        columns = [
            _stata_column(frame[x], form == "label", hints, table.notes) for x, form in pairs
        ]
        yield Batch(np.arange(1, len(frame) + 1), columns)

    head = read(_SAMPLE_ROWS)
    sample = typed_table(
        list(head), lambda i, _: _stata_column(head.iloc[:, i], True, hints, []), len(head), hints
    )
    table = Table(sample.names, sample.sample, batches, [])
    return table


def _stata_column(column: "pd.Series", as_labels: bool, hints: Hints, notes: list[str]) -> Any:
    """Return a Stata column as an Arrow array, of its labels or of its numbers."""
    import pyarrow as pa

    if column.dtype != "category":
        return _as_arrow(column)
    column = column.cat.remove_unused_categories()
    parts = [str(value).partition(_LABELLED) for value in column.cat.categories]
    codes, labels = [float(code) for code, _, _ in parts], [label for _, _, label in parts]
    values: list[Any]
    if as_labels:  # two codes with one label stay two levels
        counts = Counter(labels)
        values = [
            (label if counts[label] == 1 else f"{label} ({code:.15g})") if label else f"{code:.15g}"
            for code, label in zip(codes, labels, strict=True)
        ]
    else:
        values = _stata_numbers(str(column.name), codes, labels, hints, notes)
    places = column.cat.codes.to_numpy()
    array = pa.array(values, pa.string() if as_labels else pa.float64())
    return array.take(pa.array(places, mask=places < 0))


def _stata_numbers(
    name: str, codes: list[float], labels: list[str], hints: Hints, notes: list[str]
) -> list[float | None]:
    """Return a Stata column's codes, or its value labels if they are all numbers.

    A code whose label means missing becomes None. A label that is a word adds to `notes`.
    """
    # Among counts, "none" labels a zero.
    gaps = {x for x in labels if is_missing(x, hints.missing) and x.casefold() not in ("", "none")}
    gaps |= {*hints.missing} - {""}
    numbers = {x: (spelt(x) or Spelt(None, None)).dot for x in labels if x and x not in gaps}
    if words := [label for label, number in numbers.items() if number is None]:
        notes.append(
            f"read the codes of {quoted(name)}, in which {codes[labels.index(words[0])]:.15g} is "
            f"labelled {quoted(words[0])}; if a code means missing, give it to --missing"
        )
        numbers = {}
    pairs = zip(codes, labels, strict=True)
    return [None if label in gaps else numbers.get(label, code) for code, label in pairs]


def from_frame(frame: "pd.DataFrame", hints: Hints) -> Table:
    """Open a DataFrame as a table. Levels of the index that have a name count as columns."""
    named = [x for x in frame.index.names if x is not None and x not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    names = [str(name) for name in frame.columns]
    return typed_table(names, lambda i, rows: _as_arrow(frame.iloc[rows, i]), len(frame), hints)


def _as_arrow(column: "pd.Series") -> Any:
    """Return a Series as an Arrow array, of strings if its values are of mixed types."""
    import pyarrow as pa

    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        return pa.array(column.astype(str).where(column.notna(), None), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
