"""The measures that need a further look at the results, once the moments are known.

They are the median length, the error of the lengths' spread, the bias-eliminated coverage and the
power adjusted for size.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from lostat.cube.measures.formulas import Estimate, Moments, Z, interval_series, lengths
from lostat.cube.measures.order import order_statistics
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import Values, map_regions, read_window, strips, windows_along


def interval_measures(
    arrays: Arrays, moments: Mapping[str, Moments]
) -> Iterator[tuple[str, Estimate]]:
    """Yield the measures of intervals, if any method gives one."""
    counts, means, spreads = moments["length"].n, moments["length"].mean, moments["length"].sd
    if not counts.any():
        return
    # Where each replication has its own truth, taking out the bias moves that truth by it.
    moving = "replication" in arrays.manifest.truth_varies_by
    centers = moments["error" if moving else "estimate"].mean

    def task(strip: Region) -> np.ndarray:
        read = _reader(arrays, strip, ["low", "high"])
        with np.errstate(all="ignore"):
            median = _median(read, counts[strip], arrays.manifest.replications)
            center = centers[strip][..., None]
            covered = (
                interval_series(values, center + (values["truth"] if moving else 0))["covered"]
                for values in read()
            )
            # Lengths are often far from normal, so their spread's error needs the fourth moment.
            squares = ((lengths(values) - means[strip][..., None]) ** 2 for values in read())
            _, error = Moments.over(squares).as_root_mean()
            return np.array([*median, *Moments.over(covered).as_rate(), error])

    found = np.full((5, *counts.shape), np.nan)
    for strip, part in map_regions(task, (s for s in strips(arrays) if counts[s].any())):
        found[:, *strip] = part
    yield "sd_length", (spreads, found[4])
    yield "median_length", (found[0], found[1])
    yield "bias_eliminated_coverage", (found[2], found[3])


def adjusted_power(
    arrays: Arrays, counts: np.ndarray, null: np.ndarray, levels: Sequence[float]
) -> Estimate:
    """Return the power of each test at the largest threshold whose simulated size is in bounds.

    A cell is matched with the null cells that agree with it in every factor on which `null` does
    not depend, and the one with the strictest threshold decides. The error adds that of the
    threshold to the binomial one. `counts` is the number of p-values.
    """
    alphas = np.array(levels)

    def thresholds(strip: Region) -> np.ndarray:
        """For each level: the threshold, and the limits of a 95% interval for it."""
        n, read = counts[strip][..., None], _reader(arrays, strip, ["pvalue"])
        allowed = np.floor(n * alphas * (1 + 1e-12))
        reach = np.ceil(Z * np.sqrt(n * alphas * (1 - alphas)))
        ranks = np.stack([allowed, allowed - reach, allowed + reach], axis=-1)
        ranks = ranks.clip(0, np.maximum(n - 1, 0)[..., None]).astype(np.int64)
        found = order_statistics(
            lambda: (values["pvalue"] for values in read()),
            ranks.reshape(*n.shape[:-1], -1),
            arrays.manifest.replications,
        ).reshape(ranks.shape)
        with np.errstate(all="ignore"):
            spans = np.ptp(ranks, axis=-1) / np.sqrt(n * alphas * (1 - alphas))
        return np.concatenate([found, spans[..., None]], axis=-1)

    cuts = np.full((*counts.shape, len(alphas), 4), np.nan)
    tested = [strip for strip in strips(arrays) if counts[strip].any()]
    for strip, part in map_regions(thresholds, (s for s in tested if null[s[:-1]])):
        cuts[strip] = part
    for axis in range(null.ndim):
        if (null != null.take([0], axis=axis)).any():
            strictest = np.nan_to_num(cuts[..., :1], nan=np.inf).argmin(axis=axis, keepdims=True)
            cuts = np.broadcast_to(np.take_along_axis(cuts, strictest, axis=axis), cuts.shape)

    def power(strip: Region) -> np.ndarray:
        cut, n = cuts[strip], counts[strip][..., None]
        below = sum(
            (values["pvalue"][..., None, None, :] < cut[..., :3, None]).sum(axis=-1)
            for values in _reader(arrays, strip, ["pvalue"])()
        )
        with np.errstate(all="ignore"):
            rate, least, most = np.moveaxis(below / n[..., None], -1, 0)
            error = np.sqrt(rate * (1 - rate) / n + ((most - least) / cut[..., 3]) ** 2)
        return np.where(np.isnan(cut[..., 0]), np.nan, np.array([rate, error]))

    found = np.full((2, *cuts.shape[:-1]), np.nan)
    for strip, part in map_regions(power, (s for s in tested if not null[s[:-1]])):
        found[:, *strip] = part
    return found[0], found[1]


def _median(read: Callable[[], Iterable[Values]], n: np.ndarray, length: int) -> Estimate:
    """The error comes from the distribution-free interval (McKean and Schrader 1984)."""
    outer = np.maximum(np.round((n + 1) / 2 - Z * np.sqrt(n / 4)), 1) - 1
    ranks = np.stack([(n - 1) // 2, n // 2, outer, n - 1 - outer], axis=-1)
    found = order_statistics(lambda: map(lengths, read()), ranks.clip(0).astype(np.int64), length)
    lower, upper, first, last = np.moveaxis(found, -1, 0)
    # The ranks are whole, so divide by the number of standard errors that they really span.
    return (lower + upper) / 2, (last - first) * np.sqrt(n / 4) / (n - 1 - 2 * outer)


def _reader(arrays: Arrays, strip: Region, keys: list[str]) -> Callable[[], Iterable[Values]]:
    """Return a way to go through a strip again and again. A short one is read only once."""
    windows, read = list(windows_along(arrays, strip)), partial(read_window, arrays, keys=keys)
    if len(windows) > 1:
        return lambda: (read(window)[1] for window in windows)
    held = [read(windows[0])[1]]
    return lambda: held
