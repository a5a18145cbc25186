"""Local optimization-based tests, LOT (Xiong 2017, eq. 2.8, computed as in §5.2 or §5.3)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, Seed
from lostat.methods.local.designs import Design
from lostat.methods.local.importance import WeightedResamples, collapse_notes, collapsed
from lostat.methods.local.neighborhoods import NeighborhoodLike
from lostat.methods.local.options import ConfiguredMethod
from lostat.methods.local.refinement import refine
from lostat.methods.local.search import Search, drop_failed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import N_RESAMPLES
from lostat.methods.parametric.model import Model, check_is_model
from lostat.methods.parametric.pvalues import (
    check_statistic,
    data_rounding,
    monte_carlo_pvalue,
    observe_statistic,
    reaches,
    tail_counts,
)
from lostat.methods.results import Result

_PVALUE, _ERROR, _FAILED, _EFFECTIVE_SIZE, _RESAMPLED = range(5)


@dataclass(frozen=True, repr=False, eq=False)
class LOTResult(Result):
    """The result of `lot`.

    Attributes
    ----------
    statistic : float
    pvalue : float
        The largest of `trial_pvalues`.
    bootstrap_pvalue : float
        The bootstrap test's, from trial point 0 alone.
    monte_carlo_error : float
        How much `pvalue` varies over seeds.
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
        Whether it lies at an edge of the box that is not a bound of the model. That is usual, and
        no sign of trouble.
    effective_sample_sizes : ndarray or None
        Of the importance weights at each trial point. `effective_sample_size` is the smallest.
    n_failed : int
        The resamples that had no statistic, over all trial points.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a `LostatWarning`.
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
    n_failed: int
    _shown = ("statistic", "pvalue", "bootstrap_pvalue", "effective_sample_size")


@dataclass(frozen=True)
class LOT(ConfiguredMethod):
    """The local optimization-based test `lot` as an object: ``method(data, rng=rng)``.

    As a study's method it lets the runner spread one replication over several workers.

    Parameters
    ----------
    model, statistic, neighborhood, design, n_resamples, method, refine, workers
        As in `lot`.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §2 and §5.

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
    _columns = _FAILED + 1

    def __post_init__(self) -> None:
        check_is_model(self.model, needs_target=False)
        check_statistic(self.statistic)
        self._check_options()

    def choose(self, data: Any, rng: np.random.Generator) -> Search:
        """Choose the trial points, and compute the observed statistic."""
        search = super().choose(data, rng)
        observed = observe_statistic(search.engine(self.model), self.statistic)
        return replace(search, statistic=observed)

    def _rows(self, search: Search, points: FloatArray) -> FloatArray:
        if self.method != "importance":
            return self._resampled(search, points)
        measure = partial(search.engine(self.model).scalars, "statistic", self.statistic)
        resamples = self._weighted(search, measure)
        reached = reaches(resamples.values, search.statistic, data_rounding(search.data))
        tail = len(resamples.values) - int(reached.sum())
        return np.array([self._reweighted(search, resamples, tail, theta) for theta in points])

    def _resampled(self, search: Search, points: FloatArray) -> FloatArray:
        """Return each point's p-value, its error and the failures, by resampling there."""
        engine, count = search.engine(self.model), self.n_resamples
        reached, usable = tail_counts(
            engine, points, self.statistic, search.statistic, count, search.rng()
        )
        return np.column_stack([*monte_carlo_pvalue(reached, usable), count - usable])

    def _reweighted(
        self, search: Search, resamples: WeightedResamples, tail: int, theta: FloatArray
    ) -> list[float]:
        """Return a point's row by importance sampling, or by resampling if the weights collapse.

        The sorted resamples from index `tail` on are at least the observed statistic.
        """
        count = len(resamples.values)
        if (theta == search.points[0]).all():
            return [*monte_carlo_pvalue(count - tail, count), resamples.n_failed, count, 0.0]
        weights, size = resamples.weights(theta)
        if collapsed(size, count):
            return [*self._resampled(search, theta[None])[0], size, 1.0]
        below, above = weights[:tail], weights[tail:]
        share = min(1.0, float(above.sum())) if tail else 1.0
        variance = share**2 * (below @ below) + (1 - share) ** 2 * (above @ above)
        # (k + 1) / (M + 1), with the effective size for M; a share of zero is no more exact.
        pvalue, least_error = monte_carlo_pvalue(share * size, size)
        return [pvalue, float(np.sqrt(variance)) or least_error, 0.0, size, 0.0]

    def reduce(self, search: Search, rows: FloatArray) -> LOTResult:
        """Return the test whose p-value is the largest over the trial points."""
        model = self.model
        search, rows = drop_failed(search, rows)
        if self.refine and rows[:, _PVALUE].max() < 1:
            search, rows = refine(model, search, rows, self._rows_or_nan, [(_PVALUE, 1.0)])
        worst = int(rows[:, _PVALUE].argmax())
        weighted, failed = self.method == "importance", int(rows[:, _FAILED].sum())
        design_error = search.design_error(rows[:, _PVALUE], self.refine)
        notes = search.notes + failure_notes(failed)
        return LOTResult(
            statistic=search.statistic,
            pvalue=float(rows[worst, _PVALUE]),
            bootstrap_pvalue=float(rows[0, _PVALUE]),
            monte_carlo_error=float(np.hypot(rows[worst, _ERROR], design_error)),
            parameters=search.points[0].copy(),
            names=search.engine(model).names,
            trial_points=search.points,
            trial_pvalues=rows[:, _PVALUE],
            worst_point=search.points[worst].copy(),
            on_edge=search.edges(model, self.refine).holds(worst),
            effective_sample_sizes=rows[:, _EFFECTIVE_SIZE] if weighted else None,
            effective_sample_size=float(rows[:, _EFFECTIVE_SIZE].min()) if weighted else None,
            notes=notes + (collapse_notes(rows[:, _RESAMPLED]) if weighted else ()),
            n_failed=failed,
        )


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

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §2 and §5.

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
