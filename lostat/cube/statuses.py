"""How many results are done, have failed or have warned, without reading any of their values."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from lostat.cube.format.names import FAILED
from lostat.cube.measures.datasets import COUNTS, as_dataset
from lostat.cube.measures.sample import Source
from lostat.cube.measures.summary import stored_summary
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import map_regions


def counts(source: Source, selection: Selection) -> xr.Dataset:
    """Return `n_ok`, `n_failed` and `n_pending`, by cell and method."""
    arrays, codes = source.arrays, list(COUNTS.values())
    if (stored := stored_summary(arrays, only=COUNTS)) is not None:
        return selection.apply(stored)

    def having(box: Region) -> np.ndarray:
        return np.equal.outer(codes, arrays.read("status", box))

    dims, found = arrays.specs["status"].dims[:-1], _count(arrays, selection, having, len(codes))
    variables = {name: (dims, values) for name, values in zip(COUNTS, found, strict=True)}
    return selection.apply(as_dataset(source, variables))


def with_messages(arrays: Arrays, selection: Selection) -> np.ndarray:
    """Tell which cells of a selection may have a failure or a warning."""
    stored = stored_summary(arrays, only=("n_failed", "warning_rate"))
    if stored is not None and "warning_rate" in stored.data_vars:
        found = (stored["n_failed"] + stored["warning_rate"].fillna(0)).to_numpy()
    else:

        def noted(box: Region) -> np.ndarray:
            return np.asarray((arrays.read("status", box) == FAILED) | arrays.warned(box))[None]

        (found,) = _count(arrays, selection, noted, 1)
    return np.asarray(selection.mask() & found[..., selection.axes[-1]].any(axis=-1))


def _count(
    arrays: Arrays, selection: Selection, flags: Callable[[Region], np.ndarray], kinds: int
) -> np.ndarray:
    """Sum `flags(box)` over the replications, into an array of (kinds, *cells, methods)."""
    cells = selection.mask()
    found = np.zeros((kinds, *arrays.specs["status"].shape[:-1]), dtype=np.int64)
    boxes = (box for box in arrays.boxes() if cells[box[:-2]].any())
    for box, part in map_regions(lambda box: flags(box).sum(axis=-1), boxes):
        found[:, *box[:-1]] += part
    return found
