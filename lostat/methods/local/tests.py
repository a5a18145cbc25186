"""Local optimization-based tests (Xiong 2017, eq. 2.8, computed as in §5.2 or §5.3)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, Seed
from lostat.methods.local.designs import Design
from lostat.methods.local.importance import WeightedResamples, collapse_notes, collapsed
from lostat.methods.local.limits import N_RESAMPLES
from lostat.methods.local.neighborhoods import NeighborhoodLike
from lostat.methods.local.options import ConfiguredMethod
from lostat.methods.local.refinement import refine
from lostat.methods.local.search import Search
from lostat.methods.parametric.model import Model, check_is_model, reaches
from lostat.methods.results import short_repr

_PVALUE, _ERROR, _EFFECTIVE_SIZE, _RESAMPLED = range(4)


@dataclass(frozen=True, repr=False, eq=False)
class LOTResult:
    """The result of `lot`.

    Attributes
    ----------
    statistic : float
    pvalue : float
        The largest of `trial_pvalues`.
    bootstrap_pvalue : float
        The bootstrap test's, from trial point 0 alone.
    monte_carlo_error : float
        The standard error that resampling leaves in `pvalue`.
    parameters : ndarray
        The theta fitted under the null hypothesis.
    names : tuple of str or None
        The model's names for the parameters.
    trial_points : ndarray, shape (points, parameters)
        Row 0 is the fitted theta. A point found by `refine` comes last.
    trial_pvalues : ndarray, shape (points,)
    worst_point : ndarray
        The trial point that gives `pvalue`.
    on_edge : bool
        Whether it lies at an edge of the box that is not a bound of the model. If so, a larger
        neighborhood would probably give a larger p-value.
    effective_sample_sizes : ndarray or None
        Of the importance weights at each trial point. `effective_sample_size` is the smallest.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    statistic: float
    pvalue: float
    bootstrap_pvalue: float
    monte_carlo_error: float
    parameters: FloatArray
    names: tuple[str, ...] | None
    trial_points: FloatArray
    trial_pvalues: FloatArray
    worst_point: FloatArray
    on_edge: bool
    effective_sample_sizes: FloatArray | None
    effective_sample_size: float | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        shown = ("statistic", "pvalue", "bootstrap_pvalue", "effective_sample_size", "notes")
        return short_repr(self, *shown)


@dataclass(frozen=True)
class LOT(ConfiguredMethod):
    """`lot` as a configured object, called as ``method(data, rng=rng)``.

    As a study's method it lets the runner spread one replication over several workers. The
    options are those of `lot`.

    Examples
    --------
    >>> import lostat
    >>> null = lostat.Model(
    ...     fit=lambda x: min(x.mean(), 0.0),
    ...     simulate=lambda theta, x, rng: rng.normal(theta[0], 1, len(x)),
    ...     bounds=[(None, 0)],
    ... )
    >>> method = lostat.LOT(null, lambda x: x.mean(), design=lostat.Grid(3), n_resamples=199)
    >>> method([2.1, 3.4, 2.8, 1.9], rng=1).pvalue
    0.005
    """

    model: Model
    statistic: Callable[..., Any]
    _: KW_ONLY
    neighborhood: NeighborhoodLike | None = None
    design: Design | None = None
    n_resamples: int = N_RESAMPLES
    method: str = "neighborhood-bootstrap"
    refine: bool = False
    workers: int = 1

    def __post_init__(self) -> None:
        check_is_model(self.model, needs_target=False)
        check_statistic(self.statistic)
        self._check_options()

    def choose(self, data: Any, rng: np.random.Generator) -> Search:
        search = super().choose(data, rng)
        return replace(search, statistic=observe_statistic(self.model, self.statistic, search.data))

    def _rows(self, search: Search, points: FloatArray) -> FloatArray:
        if self.method != "importance":
            return self._resampled(search, points)
        measure = partial(self.model._scalars, "statistic", self.statistic)
        resamples = self._weighted(search, measure)
        tail = len(resamples.values) - int(reaches(resamples.values, search.statistic).sum())
        return np.array([self._reweighted(search, resamples, tail, theta) for theta in points])

    def _resampled(self, search: Search, points: FloatArray) -> FloatArray:
        count = self.n_resamples
        reached = self.model._tail_counts(
            points, search.data, self.statistic, search.statistic, count, search.rng()
        )
        return np.column_stack(monte_carlo_pvalue(reached, count))

    def _reweighted(
        self, search: Search, resamples: WeightedResamples, tail: int, theta: FloatArray
    ) -> list[float]:
        """Return a point's row. The resamples from `tail` on reach the observed statistic."""
        count = self.n_resamples
        if (theta == search.points[0]).all():
            return [*monte_carlo_pvalue(count - tail, count), count, 0.0]
        weights, size = resamples.weights(theta)
        if collapsed(size, count):
            return [*self._resampled(search, theta[None])[0], size, 1.0]
        below, above = weights[:tail], weights[tail:]
        share = min(1.0, float(above.sum())) if tail else 1.0
        variance = share**2 * (below @ below) + (1 - share) ** 2 * (above @ above)
        # (k + 1) / (M + 1), with the effective size for M; a share of zero is no more exact.
        pvalue, least_error = monte_carlo_pvalue(share * size, size)
        return [pvalue, float(np.sqrt(variance)) or least_error, size, 0.0]

    def reduce(self, search: Search, rows: FloatArray) -> LOTResult:
        model = self.model
        if self.refine and rows[:, _PVALUE].max() < 1:
            search, rows = refine(model, search, rows, self._rows, [(_PVALUE, 1.0)])
        worst = int(rows[:, _PVALUE].argmax())
        weighted = self.method == "importance"
        return LOTResult(
            statistic=search.statistic,
            pvalue=float(rows[worst, _PVALUE]),
            bootstrap_pvalue=float(rows[0, _PVALUE]),
            monte_carlo_error=float(rows[worst, _ERROR]),
            parameters=search.points[0].copy(),
            names=model._names(search.data),
            trial_points=search.points,
            trial_pvalues=rows[:, _PVALUE],
            worst_point=search.points[worst].copy(),
            on_edge=search.edges(model, self.refine).holds(worst),
            effective_sample_sizes=rows[:, _EFFECTIVE_SIZE] if weighted else None,
            effective_sample_size=float(rows[:, _EFFECTIVE_SIZE].min()) if weighted else None,
            notes=search.notes + (collapse_notes(rows[:, _RESAMPLED]) if weighted else ()),
        )


def check_statistic(statistic: Any) -> None:
    """Refuse a statistic that is not a function."""
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of the data; got {statistic!r}")


def observe_statistic(model: Model, statistic: Callable[..., Any], data: Any) -> float:
    """Return the statistic of the observed data."""
    value = float(model._scalars("statistic", statistic, model._stack_of_one(data), 1)[0])
    if np.isnan(value):
        raise ValueError("the statistic is NaN for the data; look for NaN or a constant sample")
    return value


def monte_carlo_pvalue(reached: Any, count: float) -> tuple[Any, Any]:
    """Return (k + 1) / (M + 1) and its standard error, if k of M resamples reach the statistic."""
    pvalue = (reached + 1) / (count + 1)
    return pvalue, np.sqrt(pvalue * (1 - pvalue) / count)


def lot(
    data: Any,
    model: Model,
    statistic: Callable[..., Any],
    *,
    neighborhood: NeighborhoodLike | None = None,
    design: Design | None = None,
    n_resamples: int = N_RESAMPLES,
    method: str = "neighborhood-bootstrap",
    refine: bool = False,
    rng: Seed = None,
    workers: int = 1,
) -> LOTResult:
    """Compute a local optimization-based test. Large values of the statistic reject.

    The bootstrap test takes the tail probability of the statistic at the parameters fitted under
    the null hypothesis. This takes the largest one over trial points near them.

    Parameters
    ----------
    data : object
        Whatever the model's functions take. Lists of numbers become arrays.
    model : Model
        The null hypothesis: its fit, bounds and constraint are those under the null.
    statistic : callable
        ``statistic(data) -> float``. With a vectorized model it gets a stack of data sets.
    neighborhood, design, n_resamples, method, refine, rng, workers
        As in `loci`.

    Returns
    -------
    LOTResult
        A p-value is (k + 1) / (M + 1) if k of M resamples reach the statistic. Ties count.

    Examples
    --------
    >>> import lostat
    >>> null = lostat.Model(
    ...     fit=lambda x: min(x.mean(), 0.0),
    ...     simulate=lambda theta, x, rng: rng.normal(theta[0], 1, len(x)),
    ...     bounds=[(None, 0)],
    ... )
    >>> result = lostat.lot([-0.9, 0.4, -0.8, 0.1], null, max, n_resamples=200, rng=1)
    >>> result.pvalue > result.bootstrap_pvalue, result.worst_point
    (True, array([0.]))
    """
    configured = LOT(
        model,
        statistic,
        neighborhood=neighborhood,
        design=design,
        n_resamples=n_resamples,
        method=method,
        refine=refine,
        workers=workers,
    )
    return configured(data, rng=rng)
