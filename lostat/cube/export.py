"""Every replication's results as tidy rows, a window at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lostat.cube.format.layout import coordinates
from lostat.cube.format.names import FAILED, OK
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.windows import read_method, windows_along


def frames(arrays: Arrays, selection: Selection) -> Iterator[pd.DataFrame]:
    """Yield the rows of the replications that have run. There is always one frame, if empty."""
    manifest, levels, empty = arrays.manifest, coordinates(arrays.manifest), True
    dims = [*manifest.labels, "method"]
    for cell in selection.cells():
        for method in selection.positions["method"]:
            for window in windows_along(arrays, cell):
                status, values = read_method(arrays, cell, method, window[-1])
                run = np.flatnonzero(np.isin(status, (OK, FAILED)))
                rows = run.repeat(len(selection.estimands))
                estimands = np.tile(selection.estimands, len(run))
                columns = {
                    dim: levels[dim][np.full(len(rows), i)]
                    for dim, i in zip(dims, (*cell, method), strict=True)
                }
                columns["replication"] = window[-1].start + rows
                if manifest.estimands is not None:
                    columns["estimand"] = levels["estimand"][estimands]
                columns["status"] = np.where(status[rows] == OK, "ok", "failed").astype(object)
                columns |= {key: x[estimands, rows] for key, x in values.items()}
                frame = pd.DataFrame(columns)
                if len(frame):
                    empty = False
                    yield frame
    if empty:
        yield frame


def write_parquet(arrays: Arrays, selection: Selection, file: object) -> None:
    """Write the rows to a path or an open file, holding about a window of them at a time."""
    import pyarrow as pa
    from pyarrow import parquet

    tables = (pa.Table.from_pandas(x, preserve_index=False) for x in frames(arrays, selection))
    held = [next(tables)]
    with parquet.ParquetWriter(file, held[0].schema, compression="zstd") as writer:
        rows = len(held[0])
        for table in tables:
            if rows >= 2**17:
                writer.write_table(pa.concat_tables(held))
                held, rows = [], 0
            held.append(table)
            rows += len(table)
        writer.write_table(pa.concat_tables(held))
