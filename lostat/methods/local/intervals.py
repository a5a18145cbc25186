"""Local optimization-based confidence intervals (Xiong 2017, eq. 3.4, by eq. 5.8 or 5.9)."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
)
from lostat.methods.local.calibration import Calibration, calibrated_search
from lostat.methods.local.designs import Design
from lostat.methods.local.importance import WeightedResamples, collapse_notes, collapsed
from lostat.methods.local.limits import (
    N_RESAMPLES,
    clipped,
    flanked,
    interval_notes,
    limit_probabilities,
    limit_quantiles,
    limit_rows,
    quantile_errors,
)
from lostat.methods.local.neighborhoods import NeighborhoodLike
from lostat.methods.local.options import ConfiguredMethod
from lostat.methods.local.refinement import refine
from lostat.methods.local.search import Search
from lostat.methods.parametric.model import Model, check_is_model
from lostat.methods.parametric.space import Edges
from lostat.methods.results import ConfidenceInterval, short_repr

_LOW, _HIGH, _LOW_ERROR, _HIGH_ERROR, _EFFECTIVE_SIZE, _RESAMPLED = range(6)
_GOALS = {
    "two-sided": [(_LOW, -1.0), (_HIGH, 1.0)],
    "greater": [(_LOW, -1.0)],
    "less": [(_HIGH, 1.0)],
}
# A weighted quantile needs about this many resamples beyond it, whatever the weights elsewhere.
_LEAST_TAIL = 10


@dataclass(frozen=True, repr=False, eq=False)
class LOCIResult:
    """The result of `loci`.

    Attributes
    ----------
    estimate : float
    confidence_interval : ConfidenceInterval
    bootstrap_interval : ConfidenceInterval
        The basic bootstrap interval, from trial point 0 alone.
    confidence_level : float
    monte_carlo_error : (float, float)
        The standard error that resampling leaves in the low and the high limit, before clipping.
    parameters : ndarray
        The fitted theta.
    names : tuple of str or None
        The model's names for the parameters.
    trial_points : ndarray, shape (points, parameters)
        Row 0 is the fitted theta. Points found by `refine` come last.
    trial_quantiles : ndarray, shape (points, 2)
        The pivot's quantiles for the low and the high limit at each trial point.
    worst_points : ndarray, shape (2, parameters)
        The trial points that give the low and the high limit.
    on_edge : (bool, bool)
        Whether each lies at an edge of the box that is not a bound of the model. If so, a larger
        neighborhood would probably move that limit.
    effective_sample_sizes : ndarray or None
        Of the importance weights at each trial point. `effective_sample_size` is the smallest.
    calibration : Calibration or None
        With ``neighborhood="calibrated"``, the neighborhood that was chosen and its coverage.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    estimate: float
    confidence_interval: ConfidenceInterval
    bootstrap_interval: ConfidenceInterval
    confidence_level: float
    monte_carlo_error: tuple[float, float]
    parameters: FloatArray
    names: tuple[str, ...] | None
    trial_points: FloatArray
    trial_quantiles: FloatArray
    effective_sample_sizes: FloatArray | None
    effective_sample_size: float | None
    calibration: Calibration | None
    notes: tuple[str, ...]
    _worst: tuple[int, int] = field(repr=False)
    _edges: Edges = field(repr=False)

    @property
    def worst_points(self) -> FloatArray:
        return self.trial_points[list(self._worst)]

    @property
    def on_edge(self) -> tuple[bool, bool]:
        return self._edges.holds(self._worst[0]), self._edges.holds(self._worst[1])

    def __repr__(self) -> str:
        shown = ("confidence_interval", "bootstrap_interval", "effective_sample_size", "notes")
        return short_repr(self, "estimate", *shown, "calibration")


@dataclass(frozen=True)
class LOCI(ConfiguredMethod):
    """`loci` as a configured object, called as ``method(data, rng=rng)``.

    As a study's method it lets the runner spread one replication over several workers. The
    options are those of `loci`. If `confidence_level` is left out it is 0.95, or in a study the
    study's level.

    Examples
    --------
    >>> import lostat
    >>> method = lostat.LOCI(lostat.models.MultinomialMax(), design=lostat.Grid(3))
    >>> round(method([14, 6, 5, 3, 2], rng=1).estimate, 4)
    0.4462
    """

    model: Model
    _: KW_ONLY
    confidence_level: float | None = None
    alternative: str = "two-sided"
    neighborhood: NeighborhoodLike | str | None = None
    design: Design | None = None
    n_resamples: int = N_RESAMPLES
    method: str = "neighborhood-bootstrap"
    refine: bool = False
    workers: int = 1

    def __post_init__(self) -> None:
        check_is_model(self.model, needs_target=True)
        if self.confidence_level is not None:
            check_confidence_level(self.confidence_level)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        self._check_options()

    @property
    def _level(self) -> float:
        return float(self.confidence_level or 0.95)

    def in_study(self, confidence_level: float) -> "LOCI":
        if self.confidence_level or confidence_level == self._level:
            return self
        return replace(self, confidence_level=confidence_level)

    @property
    def _calibrates(self) -> bool:
        return isinstance(self.neighborhood, str) and self.neighborhood == "calibrated"

    def _search(self, data: Any, rng: np.random.Generator) -> Search:
        if not self._calibrates:
            return super()._search(data, rng)
        return calibrated_search(
            data, self.model, self.design, self._level, self.alternative, self.n_resamples, rng
        )

    def _rows(self, search: Search, points: FloatArray) -> FloatArray:
        if self.method != "importance":
            return self._resampled(search, points)
        resamples = self._weighted(search, self.model._estimates)
        return np.array([self._reweighted(search, resamples, theta) for theta in points])

    def _resampled(self, search: Search, points: FloatArray) -> FloatArray:
        return limit_quantiles(
            self.model.pivot_quantiles,
            points,
            search.data,
            self._level,
            self.alternative,
            self.model._resamples_used(search.data, self.n_resamples),
            n_resamples=self.n_resamples,
            rng=search.rng(),
        )

    def _reweighted(
        self, search: Search, resamples: WeightedResamples, theta: FloatArray
    ) -> list[float]:
        """Return a point's row: eq. 5.8 at one theta is a weighted quantile."""
        weights, size = resamples.weights(theta)
        weights = weights[::-1]  # the pivot falls as the estimate rises
        cumulative = np.cumsum(weights)

        def ranks(probabilities: list[float]) -> np.ndarray:
            found = np.searchsorted(cumulative, np.multiply(probabilities, 1 + 1e-10), "right")
            return np.minimum(found, len(weights) - 1)

        probabilities = limit_probabilities(self._level, self.alternative)
        errors, usable = [], not collapsed(size, self.n_resamples)
        for t, rank in zip(probabilities, ranks(probabilities), strict=True):
            below, above = weights[: rank + 1], weights[rank + 1 :]
            errors.append(math.sqrt((1 - t) ** 2 * (below @ below) + t**2 * (above @ above)))
            tail = below if t < 0.5 else weights[rank:]
            needed = min(_LEAST_TAIL, min(t, 1 - t) * self.n_resamples / 2)
            usable &= tail.sum() ** 2 >= needed * (tail @ tail)
        if not usable:
            return [*self._resampled(search, theta[None])[0], size, 1.0]
        wanted, spans = flanked(probabilities, errors)
        target = self.model._targets(theta[None].copy())
        found = target[:, None] - resamples.values[::-1][ranks(wanted)]
        row = limit_rows(found[:, : len(spans)], quantile_errors(found, spans), self.alternative)
        return [*row[0], size, 0.0]

    def reduce(self, search: Search, rows: FloatArray) -> LOCIResult:
        model, theta, level = self.model, search.points[0], self._level
        if self.refine:
            search, rows = refine(model, search, rows, self._rows, _GOALS[self.alternative])
        estimate = model._observe_estimate(search.data, theta)
        limits = model._target_limits(search.data)
        lowest, highest = int(rows[:, _LOW].argmin()), int(rows[:, _HIGH].argmax())
        low, high = estimate + rows.item(lowest, _LOW), estimate + rows.item(highest, _HIGH)
        notes = interval_notes(estimate, low, high, level, self.alternative, self.n_resamples)
        weighted = self.method == "importance"
        return LOCIResult(
            estimate=estimate,
            confidence_interval=clipped(low, high, limits),
            bootstrap_interval=clipped(
                estimate + rows.item(0, _LOW), estimate + rows.item(0, _HIGH), limits
            ),
            confidence_level=level,
            monte_carlo_error=(rows.item(lowest, _LOW_ERROR), rows.item(highest, _HIGH_ERROR)),
            parameters=theta.copy(),
            names=model._names(search.data),
            trial_points=search.points,
            trial_quantiles=rows[:, :2],
            effective_sample_sizes=rows[:, _EFFECTIVE_SIZE] if weighted else None,
            effective_sample_size=float(rows[:, _EFFECTIVE_SIZE].min()) if weighted else None,
            notes=search.notes + notes + (collapse_notes(rows[:, _RESAMPLED]) if weighted else ()),
            calibration=search.calibration,
            _worst=(lowest, highest),
            _edges=search.edges(model, self.refine),
        )


def loci(
    data: Any,
    model: Model,
    *,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    neighborhood: NeighborhoodLike | str | None = None,
    design: Design | None = None,
    n_resamples: int = N_RESAMPLES,
    method: str = "neighborhood-bootstrap",
    refine: bool = False,
    rng: Seed = None,
    workers: int = 1,
) -> LOCIResult:
    """Compute a local optimization-based confidence interval for the model's target.

    The basic bootstrap takes the quantiles of ``target - estimate`` at the fitted parameters.
    This takes the most extreme quantiles over trial points near them, so it stays valid where
    the law of the estimator changes abruptly: on a bound, at a tie, at a kink.

    Parameters
    ----------
    data : object
        Whatever the model's functions take. Lists of numbers become arrays.
    model : Model
    confidence_level : float
    alternative : {"two-sided", "less", "greater"}
        "less" gives an upper limit only, and "greater" a lower limit only.
    neighborhood : FixedBox, ShrinkingBox, StandardErrorBox, callable or "calibrated", optional
        A callable is ``(theta, data) -> (low, high)``. By default the model's own, or else
        ``StandardErrorBox(2)``. "calibrated" takes the smallest `StandardErrorBox` whose simulated
        coverage reaches the level at every value that the data cannot rule out.
    design : Grid, LatinHypercube or Sobol, optional
        By default the model's own, or else ``LatinHypercube(30)``.
    n_resamples : int
        The number of data sets simulated at each trial point.
    method : {"neighborhood-bootstrap", "importance"}
        "importance" simulates at the estimate only, and reweights by the model's
        ``log_density``. A trial point whose weights collapse is resampled, with a warning.
    refine : bool
        Whether to go on from the worst trial point with an optimiser, on the same random numbers.
    rng : int or numpy.random.Generator, optional
    workers : int
        The number of local cores to use; -1 means all. The result does not depend on it.

    Returns
    -------
    LOCIResult

    Examples
    --------
    >>> import lostat
    >>> result = lostat.loci(
    ...     [14, 6, 5, 3, 2],
    ...     lostat.models.MultinomialMax(),
    ...     neighborhood=lostat.ShrinkingBox(0.5),
    ...     design=lostat.Grid(5),
    ... )
    >>> result.confidence_interval.low < result.bootstrap_interval.low
    True
    """
    configured = LOCI(
        model,
        confidence_level=check_confidence_level(confidence_level),
        alternative=alternative,
        neighborhood=neighborhood,
        design=design,
        n_resamples=n_resamples,
        method=method,
        refine=refine,
        workers=workers,
    )
    return configured(data, rng=rng)
