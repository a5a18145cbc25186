"""Local optimization-based confidence intervals, LOCI (Xiong 2017, eq. 3.4, 5.8 and 5.9).

The pivot is ``target - estimate``. Each trial point, a θ at which data sets are simulated, gives a
row with the columns of `parametric.limits`. Importance sampling adds two more.
"""

import copy
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.local.calibration import Calibration, calibrated_search
from lostat.methods.local.designs import Design
from lostat.methods.local.edges import Edges
from lostat.methods.local.importance import WeightedResamples, collapse_notes, collapsed
from lostat.methods.local.neighborhoods import NeighborhoodLike
from lostat.methods.local.options import ConfiguredMethod
from lostat.methods.local.refinement import refine
from lostat.methods.local.search import (
    Evaluate,
    Search,
    choose_trial_points,
    drop_failed,
    every_point,
)
from lostat.methods.local.trust import USE_INVERSION, too_long_notes, too_short_notes
from lostat.methods.parametric.caching import CacheableResult, SymmetricModel, cached
from lostat.methods.parametric.engine import Engine, draw_seed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import (
    DIVERGED,
    FAILED,
    HIGH,
    HIGH_ERROR,
    LOW,
    LOW_ERROR,
    N_RESAMPLES,
    clipped,
    interval_notes,
    limit_probabilities,
    limit_quantiles,
    limit_rows,
    quantile_errors,
    with_neighbors,
)
from lostat.methods.parametric.model import Model, check_is_model, split_targets
from lostat.methods.parametric.pivots import are_exact
from lostat.methods.parametric.target_range import target_range
from lostat.methods.results import ConfidenceInterval
from lostat.methods.several import IntervalTable

_EFFECTIVE_SIZE, _RESAMPLED = DIVERGED + 1, DIVERGED + 2
_GOALS = {
    "two-sided": [(LOW, -1.0), (HIGH, 1.0)],
    "greater": [(LOW, -1.0)],
    "less": [(HIGH, 1.0)],
}
# A weighted quantile needs about this many resamples beyond it, whatever the weights elsewhere.
_LEAST_TAIL = 10


@dataclass(frozen=True, repr=False, eq=False)
class LOCIResult(CacheableResult):
    """The result of `loci`.

    Attributes
    ----------
    estimate : float
    confidence_interval : ConfidenceInterval
    bootstrap_interval : ConfidenceInterval
        The basic bootstrap interval, from trial point 0 alone.
    confidence_level : float
    monte_carlo_error : (float, float)
        How much the low and the high limit vary over seeds, before clipping: from the resamples,
        and from a simulated box or a random design.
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
        Whether each lies at an edge of the box that is not a bound of the model. That is usual, and
        no sign of trouble: most pivots widen in some direction.
    effective_sample_sizes : ndarray or None
        Of the importance weights at each trial point. `effective_sample_size` is the smallest.
    calibration : Calibration or None
        With ``neighborhood="calibrated"``, the neighborhood that was chosen and its coverage.
    n_failed : int
        The resamples whose estimate failed or was infinite, over all trial points.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a `LostatWarning`.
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
    n_failed: int
    _worst: tuple[int, int] = field(repr=False)
    _edges: Edges = field(repr=False)
    _shown = (
        "estimate",
        "confidence_interval",
        "bootstrap_interval",
        "effective_sample_size",
        "calibration",
    )
    _arrays = frozenset({"parameters", "trial_points", "trial_quantiles", "_worst", "_edges"})

    @property
    def worst_points(self) -> FloatArray:
        return self.trial_points[list(self._worst)]

    @property
    def on_edge(self) -> tuple[bool, bool]:
        return self._edges.holds(self._worst[0]), self._edges.holds(self._worst[1])


@dataclass(frozen=True)
class LOCI(ConfiguredMethod):
    """The local optimization-based interval `loci` as an object: ``method(data, rng=rng)``.

    As a study's method it lets the runner spread one replication over several workers.

    Parameters
    ----------
    model, alternative, neighborhood, design, n_resamples, method, refine, workers
        As in `loci`.
    confidence_level : float, optional
        By default 0.95, or in a study the study's level.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §3 and §5.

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
    _columns = DIVERGED + 1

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

    def apply(self, data: Any, rng: np.random.Generator, evaluate: Evaluate) -> Any:
        """Return the interval, from the cache if the model allows that."""
        model = self.model
        if isinstance(model, SymmetricModel) and self.method != "importance" and not self.refine:
            data = model.coerce_data(data)
            if key := model.cache_key(data, self.n_resamples, self.neighborhood, self.design):
                draw_seed(rng)  # the caller's stream moves on as it does without the cache
                return cached(
                    (key, self._level, self.alternative),
                    LOCIResult,
                    partial(self._compute, data.copy()),
                    partial(self._numbers, model, data),
                )
        return super().apply(data, rng, evaluate)

    def _compute(self, data: Any) -> Any:
        """Return the interval without the cache."""
        return super().apply(data, np.random.default_rng(0), every_point)

    def _numbers(self, model: Any, data: Any) -> dict[str, Any] | None:
        """Return the result's fields but its arrays, by a `SymmetricModel`'s shortcut, or None."""
        level, (columns, signs) = self._level, zip(*_GOALS[self.alternative], strict=True)
        probabilities = limit_probabilities(level, self.alternative)
        found = model.extreme_pivots(data, probabilities, signs, self.neighborhood, self.design)
        if found is None:
            return None
        estimate, at_fit, extremes = found
        basic, widest = [-math.inf, math.inf], [-math.inf, math.inf]
        for column, own, extreme in zip(columns, at_fit, extremes, strict=True):
            basic[column], widest[column] = estimate + own, estimate + extreme
        (low, high), bounds = widest, model.target_bounds(data)
        if all(abs(extreme) < 1e-12 for extreme in extremes):
            return None  # the sample may be degenerate, which `reduce` must judge
        return {
            "estimate": estimate,
            "confidence_interval": clipped(low, high, bounds),
            "bootstrap_interval": clipped(basic[LOW], basic[HIGH], bounds),
            "confidence_level": level,
            "monte_carlo_error": (0.0, 0.0),
            "notes": (),
            "n_failed": 0,
        } | dict.fromkeys(
            ["names", "effective_sample_sizes", "effective_sample_size", "calibration"]
        )

    def _search(self, engine: Engine, rng: np.random.Generator) -> Search:
        """Choose the trial points, calibrating the neighborhood first if that was asked for."""
        level = self._level
        if isinstance(self.neighborhood, str):
            return calibrated_search(
                engine, self.design, level, self.alternative, self.n_resamples, rng
            )
        return choose_trial_points(engine, self.neighborhood, self.design, rng, level)

    def _rows(self, search: Search, points: FloatArray) -> FloatArray:
        if self.method != "importance":
            return self._resampled(search, points)
        resamples = self._weighted(search, search.engine(self.model).estimates)
        return np.array([self._reweighted(search, resamples, theta) for theta in points])

    def _resampled(self, search: Search, points: FloatArray) -> FloatArray:
        """Return each point's row, by resampling there (eq. 5.9)."""
        return limit_quantiles(
            search.engine(self.model),
            points,
            self._level,
            self.alternative,
            self.n_resamples,
            search.rng(),
            with_errors=not self.model.quantiles_are_exact(search.data, self.n_resamples),
        )

    def _reweighted(
        self, search: Search, resamples: WeightedResamples, theta: FloatArray
    ) -> list[float]:
        """Return a point's row by importance sampling (eq. 5.8), or else by resampling."""
        weights, size = resamples.weights(theta)
        weights = weights[::-1]  # the pivot falls as the estimate rises
        cumulative = np.cumsum(weights)

        def ranks(probabilities: list[float]) -> np.ndarray:
            """Return the places of these quantiles among the sorted, weighted resamples."""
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
        wanted, spans = with_neighbors(probabilities, errors)
        target = search.engine(self.model).targets(theta[None].copy())
        found = target[:, None] - resamples.values[::-1][ranks(wanted)]
        row = limit_rows(found[:, : len(spans)], quantile_errors(found, spans), self.alternative)
        if (theta == search.points[0]).all():  # these resamples serve every point, and count once
            row[0, FAILED:] = resamples.n_failed, np.isinf(resamples.values).sum()
        return [*row[0], size, 0.0]

    def reduce(self, search: Search, rows: FloatArray) -> LOCIResult:
        """Return the interval from the most extreme quantiles over the trial points."""
        search, rows = drop_failed(search, rows)
        if self.refine:
            goals = _GOALS[self.alternative]
            search, rows = refine(self.model, search, rows, self._rows_or_nan, goals)
        engine, level = search.engine(self.model), self._level
        worst = int(rows[:, LOW].argmin()), int(rows[:, HIGH].argmax())
        estimate, weighted = engine.estimate, self.method == "importance"
        low, high = estimate + rows.item(worst[0], LOW), estimate + rows.item(worst[1], HIGH)
        limits = target_range(engine, low, high)
        interval = clipped(low, high, limits)
        exact = not weighted and are_exact(engine, search.points[list(worst)], self.n_resamples)
        errors = [
            math.hypot(
                0.0 if exact else rows.item(index, error),
                search.design_error(sign * rows[:, column], self.refine),
            )
            for index, column, error, sign in zip(
                worst, (LOW, HIGH), (LOW_ERROR, HIGH_ERROR), (-1, 1), strict=True
            )
        ]
        failures = rows[:, FAILED : DIVERGED + 1].sum(axis=0)
        used = math.inf if exact else self.n_resamples
        notes = search.notes + interval_notes(estimate, low, high, level, self.alternative, used)
        notes += failure_notes(*failures)
        if failures[1] and np.isinf([low, high]).sum() > (self.alternative != "two-sided"):
            notes += (note(f"those resamples make a limit infinite; {USE_INVERSION}"),)
        if weighted:
            notes += collapse_notes(rows[:, _RESAMPLED])
        if search.is_default or self._calibrates:
            notes += too_long_notes(rows, engine.targets(search.points.copy()), estimate, interval)
        if search.is_default and self.design is None:
            notes += too_short_notes(rows, search.points.shape[1])
        return LOCIResult(
            estimate=estimate,
            confidence_interval=interval,
            bootstrap_interval=clipped(
                estimate + rows.item(0, LOW), estimate + rows.item(0, HIGH), limits
            ),
            confidence_level=level,
            monte_carlo_error=(errors[0], errors[1]),
            parameters=search.points[0].copy(),
            names=engine.names,
            trial_points=search.points,
            trial_quantiles=rows[:, :2],
            effective_sample_sizes=rows[:, _EFFECTIVE_SIZE] if weighted else None,
            effective_sample_size=float(rows[:, _EFFECTIVE_SIZE].min()) if weighted else None,
            notes=notes,
            calibration=search.calibration,
            n_failed=int(failures.sum()),
            _worst=worst,
            _edges=search.edges(self.model, self.refine),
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
) -> Any:
    """Compute a local optimization-based confidence interval for the model's target.

    The basic bootstrap takes the quantiles of ``target - estimate`` at the fitted parameters.
    This takes the most extreme quantiles over trial points near them, so it stays valid where
    the law of the estimator changes abruptly: on a bound, at a tie, at a kink. `lostat.interval`
    is usually shorter, and holds its level more often.

    Parameters
    ----------
    data : object
        Whatever the model's functions take. Lists of numbers become arrays.
    model : Model
    confidence_level : float
    alternative : {"two-sided", "less", "greater"}
        "less" gives an upper limit only, and "greater" a lower limit only.
    neighborhood : FixedBox, ShrinkingBox, StandardErrorBox, callable or "calibrated", optional
        A callable is ``(theta, data) -> (low, high)``. By default the model's own, or else the
        box of the values whose own law puts the fit within two standard errors. "calibrated" takes
        the smallest `StandardErrorBox` whose simulated coverage reaches the level at every value
        that the data cannot rule out.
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
        Or a dict of them, if the model has several targets.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §3 and §5.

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
    configure = partial(
        LOCI,
        confidence_level=check_confidence_level(confidence_level),
        alternative=alternative,
        neighborhood=neighborhood,
        design=design,
        n_resamples=n_resamples,
        method=method,
        refine=refine,
        workers=workers,
    )
    if not (several := split_targets(model)):
        return configure(model)(data, rng=rng)
    # Each target gets the numbers that it would get alone, and the caller's stream moves on.
    stream, (*others, last) = random_generator(rng), several
    results = {name: configure(several[name])(data, rng=copy.deepcopy(stream)) for name in others}
    return IntervalTable(results | {last: configure(several[last])(data, rng=stream)})
