"""Every replication's results as tidy rows, a window at a time."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lostat.cube.format.layout import column_values, coordinates
from lostat.cube.measures.datasets import free_name
from lostat.cube.measures.sample import Sample, Source, Window
from lostat.cube.selection import Selection

_FRAME_ROWS = 2**16


def frames(source: Source, selection: Selection) -> Iterator[pd.DataFrame]:
    """Yield DataFrames of the replications that have run; one empty frame if none has."""
    held: list[dict[str, np.ndarray]] = []
    rows = 0
    for part in _parts(source, selection):
        if rows >= _FRAME_ROWS and len(part["replication"]):
            yield _joined(held)
            held, rows = [], 0
        held.append(part)
        rows += len(part["replication"])
    yield _joined(held)


def _parts(source: Source, selection: Selection) -> Iterator[dict[str, np.ndarray]]:
    """Yield the rows of each cell and method, a window at a time, as columns."""
    manifest = source.arrays.manifest
    levels, extra = coordinates(manifest), column_values(manifest)
    dims = [*manifest.labels, "method"]
    warned = free_name("warned", {*dims, *extra, *manifest.result_keys})
    null, level = manifest.null_mask(), manifest.confidence_level
    for place in itertools.product(*selection.axes):
        sample = Sample(source, tuple(slice(i, i + 1) for i in place))
        for part in sample.parts:
            window = Window(sample, part)
            rows = np.flatnonzero(window.ok | window.failed).repeat(len(selection.estimands))
            estimands = np.resize(selection.estimands, len(rows))
            columns: dict[str, np.ndarray] = {}
            for dim, i in zip(dims, place, strict=True):
                along = {dim: levels[dim]} | {k: x for k, (d, x) in extra.items() if d == dim}
                columns |= {name: x[i : i + 1].repeat(len(rows)) for name, x in along.items()}
            columns["replication"] = part.start + rows
            if manifest.estimands is not None:
                columns["estimand"] = levels["estimand"][estimands]
            columns["status"] = np.where(window.ok.ravel()[rows], "ok", "failed").astype(object)
            values = {key: window.stored(key) for key in manifest.result_keys}
            for key, x in (values | {"truth": window.truth, warned: window.warned}).items():
                whole = np.broadcast_to(x, (*sample.shape, part.stop - part.start))
                columns[key] = whole.reshape(sample.shape[-1], -1)[estimands, rows]
            # What an import could not guess.
            if null is not None:
                columns["is_null"] = np.broadcast_to(null[place[:-1]], sample.shape[-1])[estimands]
            if level not in (None, 0.95):
                columns.setdefault("confidence_level", np.full(len(rows), level))
            yield columns


def _joined(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([x[name] for x in parts]) for name in parts[0]})


def write_parquet(source: Source, selection: Selection, file: object) -> None:
    """Write the rows to a path or an open file, a frame at a time."""
    import pyarrow as pa
    from pyarrow import parquet

    tables = (pa.Table.from_pandas(x, preserve_index=False) for x in frames(source, selection))
    first = next(tables)
    with parquet.ParquetWriter(file, first.schema, compression="zstd") as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
