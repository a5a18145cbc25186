"""`lostat.interval` for least squares with robust errors: the wild restricted bootstrap, inverted.

A value is tested by fitting with the target held there, reweighting that fit's residuals at random,
and comparing the robust t statistics. One set of resamples serves every value.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.families.regressions.robust import Robust
from lostat.methods.inversion.route import Findings, Request, TrialPoint
from lostat.methods.inversion.wild_sampling import (
    WildSampler,
    linear_form,
    resampled_ts,
    wild_sampler,
)
from lostat.methods.likelihood.base import Target
from lostat.methods.parametric.parallel import Workers, side_by_side
from lostat.methods.results import ConfidenceInterval

# The observed t at which the test is first tried. A set that reaches the last has no end.
_STEPS = np.sinh(np.linspace(0, 4, 41)[1:]), np.geomspace(35, 1e5, 20)
_GRID = np.concatenate([-np.concatenate(_STEPS)[::-1], [0.0], *_STEPS])
# A resample whose weights are all equal has the data's own t, but for rounding.
_TIE = 1e-9
_FEW_TREATED = 4


class WildRoute:
    """Inverts the wild bootstrap test of one linear target, on data from `coerce_data`."""

    def __init__(self, family: Robust, target: Target, data: FloatArray, request: Request) -> None:
        self._family, self._request, weighted = family, request, family.linear.weighted
        self._theta = theta = family.fit(data[None])[0]
        self._notes = [*family.fit_notes(data, theta)]
        to_coefficients, n = weighted.to_coefficients, len(data)
        steps = np.abs(theta[:-1]) + np.sqrt(theta[-1]) * np.linalg.norm(to_coefficients, axis=0)
        contrast = linear_form(target, theta, steps)
        normal = to_coefficients @ contrast
        influence = weighted.basis @ normal / n
        self._estimate = float(target(theta))
        self._ingredients = family, family.residuals(data, theta), influence, request.seed
        self._sampler, self._error = wild_sampler(*self._ingredients, is_held=True)
        # The held fit's change for each unit of the target, and the scale's for its square.
        self._moves = normal @ to_coefficients / (normal @ normal)
        self._growth = n / (normal @ normal) / family.linear.degrees
        if (fewest := family.fewest_clusters(contrast, influence)) < _FEW_TREATED:
            units = "clusters" if family.is_clustered else "observations"
            self._notes.append(
                f"the target rests on very few treated or untreated {units} ({fewest}), so the "
                "wild bootstrap may be far from its level, and is often much too wide"
            )
        self._workers: Workers = 1

    @contextmanager
    def running(self, workers: Workers) -> Iterator[None]:
        self._workers = workers
        try:
            yield
        finally:
            self._workers = 1

    def search(self) -> Findings:
        request, tail = self._request, 1 - self._request.level
        pvalues = np.array([self._pvalue_of(t) for t in _GRID])
        ends = self._ends(pvalues, tail)
        spread = math.sqrt(tail * (1 - tail) / request.count)
        wider, narrower = (self._ends(pvalues, tail + side * spread) for side in (-1, 1))
        low, high = (
            0.0 if math.isinf(ends[k]) else abs(wider[k] - narrower[k]) / 2 for k in (0, -1)
        )
        tried = [value for value in ends if math.isfinite(value)]
        return Findings(
            pieces=tuple(map(ConfidenceInterval, ends[::2], ends[1::2])),
            errors=(low, high),
            estimate=self._estimate,
            parameters=self._theta,
            names=self._family.names,
            bootstrap_interval=self._basic_bootstrap(),
            statistic_name=self._family.statistic_name,
            trials=tuple(map(self._trial, tried)),
            simulated=request.count,
            failed=0,
            diverged=0,
            notes=tuple(map(note, self._notes)),
        )

    def pvalue(self, value: float) -> float:
        return self._pvalue_of(np.clip((self._estimate - value) / self._error, *_GRID[[0, -1]]))

    def joint_pvalues(self) -> FloatArray:
        """Return the p-values of resamples drawn at the fit, which all targets share."""
        sampler, _ = wild_sampler(*self._ingredients, is_held=False)
        sizes = self._extremity(resampled_ts(self._draw(sampler), 0.0))
        below = np.searchsorted(np.sort(sizes), sizes - _TIE * np.abs(sizes))
        return np.asarray(1 - below / len(sizes))

    @cached_property
    def _terms(self) -> FloatArray:
        """The five terms of each resample's t statistic, with the shape (5, resamples)."""
        return self._draw(self._sampler)

    def _draw(self, sampler: WildSampler) -> FloatArray:
        with side_by_side(sampler, self._workers, threads=True) as mapped:
            return np.hstack(list(mapped(sampler.chunks(self._request.count))))

    def _extremity(self, ts: FloatArray) -> FloatArray:
        """Orient t statistics so that large values reject.

        The weights are symmetric, so a two-sided test has equal tails and can use the absolute
        value.
        """
        sides = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
        return np.asarray(sides[self._request.alternative](ts))

    def _pvalue_of(self, t: float) -> float:
        """Return the p-value of the target's value at which the observed t statistic is `t`."""
        least = self._extremity(np.array(t)) - _TIE * abs(t)
        reached = np.count_nonzero(self._extremity(resampled_ts(self._terms, t)) >= least)
        return (int(reached) + 1) / (self._request.count + 1)

    def _ends(self, pvalues: FloatArray, tail: float) -> list[float]:
        """Return the ends of the pieces in which the p-value is above `tail`, in order."""
        tail = min(tail * (1 + 1e-12), pvalues.max() - 1e-12)
        kept, ts = pvalues > tail, []
        for k in np.flatnonzero(kept[:-1] != kept[1:]):
            outside, inside = _GRID[[k + kept[k], k + kept[k + 1]]]
            for _ in range(24):
                middle = (outside + inside) / 2
                is_kept = self._pvalue_of(middle) > tail
                outside, inside = (outside, middle) if is_kept else (middle, inside)
            ts.append(float(inside))
        ts = [-math.inf] * int(kept[0]) + ts + [math.inf] * int(kept[-1])
        return [self._estimate - self._error * t for t in reversed(ts)]

    def _trial(self, value: float) -> TrialPoint:
        change = value - self._estimate
        theta = self._theta + np.append(change * self._moves, change**2 * self._growth)
        return TrialPoint(value, self.pvalue(value), self._request.count, theta)

    def _basic_bootstrap(self) -> ConfidenceInterval:
        alternative, tail = self._request.alternative, 1 - self._request.level
        tail /= 2 if alternative == "two-sided" else 1
        low, high = self._estimate - self._error * np.quantile(self._terms[0], [1 - tail, tail])
        return ConfidenceInterval(
            -math.inf if alternative == "less" else float(low),
            math.inf if alternative == "greater" else float(high),
        )
