"""Tables that name and type their own columns: Parquet, Stata, R and a DataFrame."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from lostat.core.errors import UsageError, unknown
from lostat.datafile.rows import Batch, Forms, Hints, Row, Table
from lostat.datafile.workbooks import as_cell

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_ROWS = 200


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Each library has its own error for each way that a file can be damaged."""
    try:
        yield
    except (UsageError, MemoryError):
        raise
    except Exception as error:
        raise UsageError(f"it is a damaged or protected {kind} file ({error})") from None


def read_parquet(file: IO[bytes], hints: Hints) -> Table:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    count = parquet.metadata.num_rows
    hints.limits.check(count, 0)
    names = [x for x in parquet.schema_arrow.names if not x.startswith("__index_level_")]
    head = next(parquet.iter_batches(_SAMPLE_ROWS, columns=names, use_threads=False), None)

    def column(index: int) -> Any:
        with damage_named("Parquet"):
            return parquet.read([names[index]], use_threads=False).column(0).combine_chunks()

    return _table(names, [] if head is None else head.columns, column, count, hints)


def read_stata(file: IO[bytes], hints: Hints) -> Table:
    import pandas as pd

    with warnings.catch_warnings(action="ignore"), pd.read_stata(file, iterator=True) as reader:
        return from_frame(reader.read(), hints)


def read_r(file: IO[bytes], hints: Hints) -> Table:
    """Read an `.rds` file, or a workspace, in which --sheet chooses among the data frames."""
    import pandas as pd
    import rdata

    content = file.read()
    workspace = content.startswith(b"RD")
    with warnings.catch_warnings(action="ignore"):  # about classes such as tibbles
        parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
        found = rdata.conversion.convert(parsed, default_encoding=hints.encoding or "utf-8")
    objects = found if workspace else {"": found}
    tables = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not workspace and isinstance(found, np.ndarray) and found.ndim == 1:
        tables = {"": pd.DataFrame({"": found})}
    if hints.sheet is not None and hints.sheet not in tables:
        raise unknown("data frame", hints.sheet, filter(None, tables))
    if not tables:
        raise UsageError("it holds no data frame; in R, save as.data.frame(…) of it")
    if len(tables) > 1 and hints.sheet is None:
        raise UsageError(f"it holds the data frames {', '.join(tables)}; choose one with --sheet")
    return from_frame(tables[hints.sheet or next(iter(tables))], hints)


def from_frame(frame: "pd.DataFrame", hints: Hints) -> Table:
    """Levels of the index that have a name count as columns."""
    hints.limits.check(len(frame), 0)
    named = [x for x in frame.index.names if x is not None and x not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    head = [_as_arrow(frame.iloc[:_SAMPLE_ROWS, i]) for i in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    return _table(names, head, lambda i: _as_arrow(frame.iloc[:, i]), len(frame), hints)


def _as_arrow(column: "pd.Series") -> Any:
    import pyarrow as pa

    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        return pa.array(column.astype(str).where(column.notna(), None), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _decoded(array: Any) -> Any:
    """Categories may be unused, or in another order than that in which they come."""
    import pyarrow as pa

    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _table(
    names: list[str], head: Sequence[Any], column: Callable[[int], Any], count: int, hints: Hints
) -> Table:
    def batches(wanted: Sequence[int], forms: Forms) -> Iterator[Batch]:
        hints.limits.check(count, count * len(wanted))
        yield Batch(np.arange(1, count + 1), [_decoded(column(i)) for i in wanted])

    cells = zip(*(map(as_cell, array.to_pylist()) for array in head), strict=True)
    return Table(names, [Row(i, list(row)) for i, row in enumerate(cells, 1)], batches, [])
