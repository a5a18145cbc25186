"""Questions that the stored summary cannot answer: paired comparisons, and a user's measure."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lostat.core.errors import UsageError
from lostat.core.signatures import declared
from lostat.cube.format.layout import coordinates
from lostat.cube.format.names import FAILED, OK, PENDING
from lostat.cube.measures.formulas import Moments, paired_measures, paired_series
from lostat.cube.measures.summary import COUNTS, as_dataset, label_measures, null_variable
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import map_regions, read_method, windows_along

_RESAMPLES = 200


def compare(
    arrays: Arrays, selection: Selection, pair: tuple[int, int], levels: Sequence[float]
) -> xr.Dataset:
    """Return the first method's measures less the second's, where both succeeded."""
    manifest = arrays.manifest
    shape = (*manifest.cell_shape, len(manifest.estimands or "1"))
    moments: dict[str, Moments] = defaultdict(partial(Moments.empty, shape))
    counts = {name: np.zeros(manifest.cell_shape, dtype=np.int64) for name in COUNTS}

    def tally(window: Region) -> tuple[dict[str, Moments], list[int]]:
        (one, first), (other, second) = (
            read_method(arrays, window[:-1], method, window[-1]) for method in pair
        )
        run = np.isin(one, (OK, FAILED, PENDING)) & np.isin(other, (OK, FAILED, PENDING))
        ok, failed = (one == OK) & (other == OK), run & ((one == FAILED) | (other == FAILED))
        with np.errstate(all="ignore"):
            found = {name: Moments.of(x) for name, x in paired_series(first, second, levels)}
        return found, [ok.sum(), failed.sum(), (run & ~ok & ~failed).sum()]

    windows = (window for cell in selection.cells() for window in windows_along(arrays, cell))
    with np.errstate(all="ignore"):
        for window, (found, numbers) in map_regions(tally, windows):
            for name, part in found.items():
                moments[name].absorb(window[:-1], part)
            for name, number in zip(COUNTS, numbers, strict=True):
                counts[name][window[:-1]] += number
        measures = paired_measures(moments, manifest.variables, levels)
        variables = label_measures(manifest, list(manifest.labels), measures)
    variables |= {name: (list(manifest.labels), count) for name, count in counts.items()}
    dataset = as_dataset(manifest, variables | null_variable(manifest), levels)
    return selection.apply(dataset).assign_attrs(compared=[manifest.methods[i] for i in pair])


def measure(
    arrays: Arrays, selection: Selection, function: Callable[..., Any], name: str
) -> xr.Dataset:
    """Apply a function to the successful replications of each cell and method."""
    manifest, levels = arrays.manifest, coordinates(arrays.manifest)
    dims = [*manifest.labels, "method"]
    if name in (*dims, "estimand", "is_null", *COUNTS) or name.endswith("_mcse"):
        raise UsageError(f"{name!r} cannot name a measure: it is taken")
    stored = [*manifest.variables, "truth"]
    needs = _declared(function, [*stored, *dims])
    shape = (*manifest.cell_shape, len(manifest.methods))
    found = np.full((2, *shape, len(manifest.estimands or "1")), np.nan)
    counts = {count: np.zeros(shape, dtype=np.int64) for count in COUNTS}
    for cell in selection.cells():
        for method in selection.positions["method"]:
            place = (*cell, method)
            status, values = read_method(arrays, cell, method, slice(None))
            for count, code in COUNTS.items():
                counts[count][place] = (status == code).sum()
            known = {dim: levels[dim][i] for dim, i in zip(dims, place, strict=True)}
            bound = partial(function, **{key: known[key] for key in needs if key in known})
            for estimand in selection.estimands:
                given = {key: values[key][estimand, status == OK] for key in needs if key in stored}
                if not any(np.isnan(series).all() for series in given.values()):
                    np.moveaxis(found, 0, -1)[*place, estimand] = _estimate(bound, given)
    variables = label_measures(manifest, dims, [(name, (found[0], found[1]))])
    variables |= {count: (dims, values) for count, values in counts.items()}
    return selection.apply(as_dataset(manifest, variables, ()))


def _declared(function: Callable[..., Any], offered: list[str]) -> list[str]:
    needs = list(declared(function, "a measure", offered, ()).names)
    if not set(needs) & set(offered[: offered.index("truth") + 1]):
        raise UsageError("a measure must declare a stored value, such as estimate or low")
    return needs


def _estimate(function: Callable[..., Any], given: dict[str, np.ndarray]) -> tuple[float, float]:
    """Average a value for each replication, or bootstrap one value for them all."""

    def at(rows: np.ndarray) -> np.ndarray:
        return np.asarray(function(**{key: x[rows] for key, x in given.items()}), dtype=float)

    n = len(next(iter(given.values())))
    found = at(np.arange(n))
    if found.shape not in ((), (n,)):
        raise UsageError(
            f"a measure must return one number, or one for each of the {n} replications; "
            f"it returned the shape {found.shape}"
        )
    if n == 1:
        return found.item(), np.nan
    if found.ndim:
        with np.errstate(invalid="ignore"):
            return float(found.mean()), float(found.std(ddof=1) / np.sqrt(n))
    rng = np.random.default_rng(0)
    resampled = [at(rng.integers(n, size=n)) for _ in range(_RESAMPLES)]
    with np.errstate(invalid="ignore"):
        return float(found), float(np.std(resampled, ddof=1))
