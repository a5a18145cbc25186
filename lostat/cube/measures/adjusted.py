"""The power of a test at the largest threshold whose simulated size is in bounds."""

from collections.abc import Sequence

import numpy as np

from lostat.cube.format.layout import column_values
from lostat.cube.format.manifest import Manifest
from lostat.cube.measures.catalog import TEST, pvalue
from lostat.cube.measures.datasets import Found
from lostat.cube.measures.formulas import ROUNDING, Z, count
from lostat.cube.measures.sample import Box, Sample, Source
from lostat.cube.store.windows import map_regions


def adjusted_power(source: Source, axes: Sequence[Sequence[int]], null: np.ndarray) -> Found:
    """Return the size-adjusted power at these positions. Its error includes the threshold's.

    A cell is matched with the null cells that agree with it in every factor on which `null` does
    not depend, and the one with the strictest threshold decides.
    """
    manifest = source.arrays.manifest
    results = source.arrays.specs["status"].shape[:-1]
    shape = (*results, len(manifest.estimands) if manifest.estimands else 1)
    null = null.reshape(*manifest.cell_shape, 1, -1)
    groups = [_threshold_groups(manifest, null, axis) for axis in range(len(manifest.factors))]
    matching = [
        sorted(
            {
                *chosen,
                *np.flatnonzero(np.isin(group, group[list(chosen)]) & _is_ever_null(null, axis)),
            }
        )
        for axis, (group, chosen) in enumerate(zip(groups, axes, strict=False))
    ]
    null = np.broadcast_to(null, shape)

    def thresholds(box: Box) -> np.ndarray | float:
        """Return the p-value thresholds of this box's null cells, and NaN elsewhere."""
        sample = Sample(source, box)
        if not sample.has_any(TEST.keys):
            return np.nan
        with np.errstate(all="ignore"):
            return np.where(null[box][..., None, None], _thresholds(sample), np.nan)

    cuts = np.full((*shape, len(source.levels), 4), np.nan)
    boxes = (box for box in source.boxes([*matching, axes[-1]]) if null[box].any())
    has_power = not null[np.ix_(*axes)].all()
    for box, part in map_regions(thresholds, boxes if has_power else ()):
        cuts[box] = part
    for axis, group in enumerate(groups):
        for shared in np.flatnonzero(np.bincount(group) > 1):
            place = (*[slice(None)] * axis, group == shared)
            levels = np.nan_to_num(cuts[place][..., :1], nan=np.inf)
            cuts[place] = np.take_along_axis(cuts[place], levels.argmin(axis, keepdims=True), axis)
    cuts[null] = np.nan

    def power(box: Box) -> Found:
        with np.errstate(all="ignore"):
            return _power(Sample(source, box), cuts[box])

    blank = np.full(cuts.shape[:-1], np.nan)
    found = Found(blank, blank.copy(), np.zeros(shape, dtype=np.int64))
    for box, powers in map_regions(power, (x for x in source.boxes(axes) if (cuts[x] >= 0).any())):
        for whole, values in zip(found, powers, strict=True):
            whole[box] = values
    return found


def _thresholds(sample: Sample) -> np.ndarray:
    """Return the p-value at which a null sample's rejection rate reaches each significance level.

    The last axis holds that threshold, its 95% limits, and their distance in standard errors.
    """
    n, alphas = sample.moments(pvalue).n[..., None], np.array(sample.source.levels)
    allowed, error = np.floor(n * alphas * (1 + ROUNDING)), np.sqrt(n * alphas * (1 - alphas))
    reach = np.ceil(Z * error)
    ranks = np.stack([allowed, allowed - reach, allowed + reach], axis=-1)
    ranks = ranks.clip(0, np.maximum(n - 1, 0)[..., None]).astype(np.int64)
    found = sample.ranked(pvalue, ranks.reshape(*n.shape[:-1], -1)).reshape(ranks.shape)
    return np.concatenate([found, (np.ptp(ranks, axis=-1) / error)[..., None]], axis=-1)


def _power(sample: Sample, cuts: np.ndarray) -> Found:
    """Return the share of p-values below each threshold. Its error includes the threshold's."""
    below = n = np.zeros((), dtype=np.int64)
    for window in sample.windows():
        below = below + count(window["pvalue"][..., None, None, :] < cuts[..., :3, None])
        n = n + count(~np.isnan(window["pvalue"]))
    rate, least, most = np.moveaxis(below / n[..., None, None], -1, 0)
    error = np.sqrt(rate * (1 - rate) / n[..., None] + ((most - least) / cuts[..., 3]) ** 2)
    unmatched = np.isnan(cuts[..., 0])
    value, error = np.where(unmatched, np.nan, [rate, error])
    return Found(value, error, n * ~unmatched[..., 0])


def _threshold_groups(manifest: Manifest, null: np.ndarray, axis: int) -> np.ndarray:
    """Return a group number for each level of a factor. A group's levels share a threshold."""
    patterns = _numbered(np.moveaxis(null, axis, 0).reshape(null.shape[axis], -1))
    if not patterns.any():
        return np.arange(len(patterns))
    name = manifest.factors[axis]["name"]
    columns = [x.astype(str) for dim, x in column_values(manifest).values() if dim == name]
    codes = np.array([patterns * 0, *map(_numbered, columns)]).T

    def fixes_null(by: np.ndarray) -> bool:
        """Tell whether these columns alone determine where the null holds."""
        return bool(_numbered(np.column_stack([by, patterns])).max() == _numbered(by).max())

    # Among a scenario's columns, `null` depends on one that settles it alone, or is needed to.
    kept = [
        j
        for j in range(codes.shape[1])
        if not fixes_null(codes[:, [j]]) and (j == 0 or fixes_null(np.delete(codes, j, axis=1)))
    ]
    return _numbered(codes[:, kept])


def _is_ever_null(null: np.ndarray, axis: int) -> np.ndarray:
    """Tell which levels along an axis are null in some cell."""
    return np.asarray(np.moveaxis(null, axis, 0).reshape(null.shape[axis], -1).any(axis=1))


def _numbered(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows, and return each row's number."""
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
