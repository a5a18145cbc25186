"""Cox's proportional hazards, by the partial likelihood, with strata and tied times.

Resamples come from the baseline hazard that is estimated at the trial point, and are censored as
the data were, stratum by stratum.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import kernel
from lostat.methods.families.distributions.samples import CENSORED, censor_like
from lostat.methods.families.draws import open_uniforms
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.predicted import Predicted
from lostat.methods.numerics.differences import Expansion

# Units in order of stratum, then from the last time to the first.
_SORTED = np.dtype([("unit", np.int64), ("time", float), ("failed", bool)], align=True)


class Cox(Predicted):
    """Cox regression. A data set holds records of a ``time`` and whether it is ``censored``."""

    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        start: FloatArray,
        *,
        offset: FloatArray,
        strata: NDArray[np.intp],
        efron: bool,
    ) -> None:
        self.strata, self.efron = strata, efron
        self.members = [np.flatnonzero(strata == each) for each in np.unique(strata)]
        self.baseline = efron, sorted(rows.tolist() for rows in self.members)
        centred = matrix.copy()
        for rows in self.members:  # the baseline absorbs whatever is constant in a stratum
            centred[rows] -= matrix[rows[0]]
            centred[rows] -= centred[rows].mean(axis=0)
        super().__init__([Predictors(centred, names)], [offset], start)
        self._columns = np.column_stack([np.ones(len(matrix)), self.predictors.basis])

    def coerce_data(self, data: Any) -> np.ndarray:
        if isinstance(data, np.ndarray) and data.dtype == CENSORED:
            data = data["time"], data["censored"]
        is_pair = isinstance(data, tuple) and len(data) == 2
        records, fitted = np.empty(len(self.strata), CENSORED), self.observed
        records["time"] = super().coerce_data(data[0] if is_pair else data)
        are_fitted = fitted is not None and np.array_equal(records["time"], fitted["time"])
        if not is_pair and are_fitted:
            return np.array(fitted)
        flags = np.asarray(self._in_fitted_order(data[1]) if is_pair else None)
        if flags.shape != records.shape or not np.isin(flags, (0, 1)).all():
            raise ValueError(
                "times other than the fitted ones must come as (times, is_censored), with a true "
                "or a false for each time"
            )
        records["censored"] = flags
        if are_fitted and (records["censored"] != fitted["censored"]).all():
            raise ValueError("the pair must be (times, is_censored), not (times, status)")
        if (records["time"] < 0).any() or records["censored"].all():
            raise ValueError("Cox's model needs a failure, and times that are not negative")
        return records

    def prepared(self, stack: np.ndarray) -> np.ndarray:
        times = stack["time"]
        order = np.lexsort((-times, np.broadcast_to(self.strata, times.shape)))
        ordered = np.empty(times.shape, _SORTED)
        ordered["unit"], ordered["time"] = order, np.take_along_axis(times, order, axis=1)
        ordered["failed"] = ~np.take_along_axis(stack["censored"], order, axis=1)
        return ordered

    def expansion(self, y: np.ndarray, points: FloatArray) -> Expansion:
        size = points.shape[1] + 1
        sums, work = np.zeros((len(y), size, size)), np.empty((3, size, size))
        units, times, failed = (
            np.ascontiguousarray(y[name]) for name in ("unit", "time", "failed")
        )
        (eta,) = self.linear_predictors(points)
        _partial_likelihood(
            units, times, failed, self.strata, eta, self._columns, float(self.efron), work, sums
        )
        return sums[:, 0, 0], sums[:, 1:, 0], sums[:, 1:, 1:]

    @np.errstate(all="ignore")
    def simulate(self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int) -> Any:
        (eta,) = self.linear_predictors(theta @ self.to_coordinates)
        waits = -np.log(open_uniforms(rng, (size, len(eta))))
        stack = np.empty(waits.shape, CENSORED)
        for rows in self.members:
            risks = np.exp(np.clip(eta[rows] - np.median(eta[rows]), -300, 300))
            lifetimes = _lifetimes(data[rows], risks, waits[:, rows] / risks)
            stack[:, rows] = censor_like(data[rows], lifetimes, rng, discrete=True)
        return stack


def _lifetimes(sample: np.ndarray, risks: FloatArray, hazards: FloatArray) -> FloatArray:
    """Return the times at which the cumulative baseline hazard reaches these values.

    It is Breslow's estimate, with Efron's allowance for ties. It jumps where the sample has tied
    failures, and rises evenly up to an untied one, so that resamples are tied as much as the data.
    """
    times, failed = sample["time"], ~sample["censored"]
    if not failed.any():
        return np.full(hazards.shape, np.inf)
    levels, group, counts = np.unique(times[failed], return_inverse=True, return_counts=True)
    order = np.argsort(times)
    at_risk = np.cumsum(risks[order][::-1])[::-1][np.searchsorted(times[order], levels)]
    failing, group = np.bincount(group, risks[failed]), np.sort(group)
    gone = (np.arange(len(group)) - (np.cumsum(counts) - counts)[group]) / counts[group]
    baseline = np.cumsum(np.bincount(group, 1 / (at_risk[group] - gone * failing[group])))
    lifetimes = np.interp(hazards, np.append(0.0, baseline), np.append(0.0, levels))
    step = np.searchsorted(baseline, hazards).clip(max=len(levels) - 1)
    lifetimes = np.where(counts[step] > 1, levels[step], lifetimes)
    # Those that outlast the whole sample need only be in the right order.
    beyond = (times.max() or 1.0) * (1 + np.log(hazards / baseline[-1]))
    return np.where(hazards > baseline[-1], beyond, lifetimes)


@kernel()
def _partial_likelihood(
    units: NDArray[np.int64],
    times: FloatArray,
    failed: NDArray[np.bool_],
    strata: NDArray[np.intp],
    etas: FloatArray,
    columns: FloatArray,
    efron: float,
    work: FloatArray,
    out: FloatArray,
) -> None:
    """Add each data set's log partial likelihood, gradient and Hessian to its matrix in `out`.

    They go at [0, 0], [1:, 0] and [1:, 1:]. `columns` are ones and the predictors. `work` holds
    their weighted products over those at risk and those that fail, as multiples of the greatest
    risk so far, and then their means.
    """
    n, size = columns.shape
    for r in range(len(units)):
        first, top = 0, 0.0
        while first < n:
            stratum = strata[units[r, first]]
            if first == 0 or strata[units[r, first - 1]] != stratum:
                top = -math.inf
            last, before = first, top
            while last < n and strata[units[r, last]] == stratum:
                if last > first and times[r, last] != times[r, first]:
                    break
                top = max(top, etas[r, units[r, last]])
                last += 1
            factor, count = math.exp(before - top), 0
            for j in range(size):
                for k in range(j + 1):
                    work[0, j, k] = work[0, j, k] * factor if factor > 0 else 0.0
                    work[1, j, k] = 0.0
            for i in range(first, last):
                unit = units[r, i]
                risk, fails = math.exp(etas[r, unit] - top), failed[r, i]
                for j in range(size):
                    for k in range(j + 1):
                        product = risk * columns[unit, j] * columns[unit, k]
                        work[0, j, k] += product
                        work[1, j, k] += product * fails
                if fails:
                    count += 1
                    out[r, 0, 0] += etas[r, unit] - top
                    for j in range(1, size):
                        out[r, j, 0] += columns[unit, j]
            for tied in range(count):
                gone = efron * tied / count
                inverse = 1 / (work[0, 0, 0] - gone * work[1, 0, 0])
                out[r, 0, 0] += math.log(inverse)
                for j in range(1, size):
                    work[2, j, 0] = (work[0, j, 0] - gone * work[1, j, 0]) * inverse
                    out[r, j, 0] -= work[2, j, 0]
                    for k in range(1, j + 1):
                        moment = (work[0, j, k] - gone * work[1, j, k]) * inverse
                        out[r, j, k] += work[2, j, 0] * work[2, k, 0] - moment
                        out[r, k, j] = out[r, j, k]
            first = last
