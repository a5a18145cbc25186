"""`lostat.interval`: the values of a model's target that a local test does not reject.

With one parameter this is Neyman's construction. With more, the test is Xiong's (2017, eq. 2.8):
its p-value is the greatest over the plausible values of the nuisance parameters.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    check_count,
    finite_array,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.inversion.inverter import Inverter
from lostat.methods.inversion.simulation import Sampler, Simulator
from lostat.methods.parametric.engine import Engine, draw_seed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import N_RESAMPLES, clipped, limit_probabilities
from lostat.methods.parametric.model import Model, check_is_model, split_targets
from lostat.methods.parametric.parallel import count_workers
from lostat.methods.parametric.pivots import quantile_ranks
from lostat.methods.parametric.target_range import target_range
from lostat.methods.results import ConfidenceInterval, IntervalResult, Pieces


@dataclass(frozen=True, repr=False, eq=False)
class InversionResult(IntervalResult):
    """The result of `interval`.

    Attributes
    ----------
    estimate : float
    confidence_interval : ConfidenceInterval
        It spans the `pieces`, and may be infinite.
    pieces : tuple of ConfidenceInterval
        The set as disjoint intervals. There are two when the target has a pole that the data allow.
    bootstrap_interval : ConfidenceInterval
        The basic bootstrap interval, from the resamples at the fit.
    confidence_level : float
    alternative : str
    pvalue : float or None
        Of `value`, if one was given.
    monte_carlo_error : (float, float)
        How much the low and the high limit vary over seeds. For two rays, their finite ends do.
    parameters : ndarray
        The fitted theta.
    names : tuple of str or None
        The model's names for the parameters.
    n_simulated, n_failed : int
        The data sets simulated in all, and those whose estimate failed or was infinite.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a `LostatWarning`.
    """

    estimate: float
    confidence_interval: ConfidenceInterval
    pieces: Pieces = field()
    bootstrap_interval: ConfidenceInterval
    confidence_level: float
    alternative: str
    pvalue: float | None
    monte_carlo_error: tuple[float, float]
    parameters: FloatArray
    names: tuple[str, ...] | None
    n_simulated: int
    n_failed: int
    notes: tuple[str, ...]
    _pvalues: Callable[[FloatArray], FloatArray] = field(repr=False)
    _shown = ("estimate", "confidence_interval", "pieces", "pvalue", "n_failed")

    def _facts(self) -> dict[str, Any]:
        plain = {"pieces": len(self.pieces) == 1, "n_failed": not self.n_failed}
        return {name: fact for name, fact in super()._facts().items() if not plain.get(name)}

    def pvalues(self, values: ArrayLike) -> Any:
        """Return the p-value of ``target = value`` for each value. Each takes a simulation or two.

        A value is in the set if its p-value is above ``1 - confidence_level``. One that the target
        cannot take has 0.
        """
        wanted = finite_array("values", values, ndim=range(33))
        return self._pvalues(wanted.ravel()).reshape(wanted.shape)[()]


def interval(
    data: Any,
    model: Model,
    *,
    value: float | Mapping[str, float] | None = None,
    statistic: Callable[..., Any] | None = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
    workers: int = 1,
) -> Any:
    """Compute a confidence set for a model's target, by inverting a simulated test.

    A value is kept if the data are unsurprising at some parameters that have that target, and whose
    nuisance part is plausible. It needs no tuning, and is meant for bounds, kinks, ratios and small
    samples. With one parameter it is exact. With more, its level is measured and not guaranteed.

    Parameters
    ----------
    data : object
        Whatever the model's functions take. Lists of numbers become arrays.
    model : Model
    value : float, optional
        A value of the target to give the p-value of. With several targets it may be a mapping.
    statistic : callable, optional
        ``statistic(data, value) -> float``, your own test of ``target = value``, in which large
        values reject. With a vectorized model it gets a stack of data sets.
    confidence_level : float
    alternative : {"two-sided", "less", "greater"}
        "less" gives an upper limit only, and "greater" a lower limit only.
    n_resamples : int
        The number of data sets simulated at each trial point.
    rng : int or numpy.random.Generator, optional
    workers : int
        The number of local cores to use; -1 means all. The result does not depend on it.

    Returns
    -------
    InversionResult
        Or a dict of them, if the model has several targets.

    Examples
    --------
    >>> import lostat
    >>> model = lostat.Model(
    ...     fit=lambda x: x.mean(axis=1),
    ...     simulate=lambda theta, x, rng, size: rng.exponential(theta[0], (size, len(x))),
    ...     target=lambda theta: theta[:, 0],
    ...     bounds=[(0, None)],
    ...     vectorized=True,
    ... )
    >>> result = lostat.interval([0.3, 2.1, 0.9, 1.4, 0.3], model, value=5, rng=1)
    >>> [round(limit, 1) for limit in result.confidence_interval], result.pvalue < 0.05
    ([0.5, 3.1], True)
    """
    level = check_confidence_level(confidence_level)
    check_choice("alternative", alternative, ALTERNATIVES)
    count, workers = check_count("n_resamples", n_resamples), count_workers(workers)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of the data and a value; got {statistic!r}")
    seed, several = draw_seed(random_generator(rng)), split_targets(model)

    first: Simulator | None = None  # whose fits serve the later targets too

    def of_one(model: Model, value: Any) -> InversionResult:
        nonlocal first
        check_is_model(model, needs_target=True)
        tested = None if value is None else float(finite_array("value", value, ndim=0))
        engine = first.sampler.engine.for_target(model) if first else Engine.read(model, data)
        simulator = Simulator(Sampler(engine, statistic, seed), count, workers)
        if first:
            simulator.known_fits = first.known_fits
        first = first or simulator
        return _result(Inverter(simulator, level, alternative), tested, level, alternative)

    if several is None:
        return of_one(model, value)
    if statistic is not None:
        raise ValueError("a statistic tests one target, and the model has several")
    values = value if isinstance(value, Mapping) else dict.fromkeys(several, value)
    if unknown := [name for name in values if name not in several]:
        raise ValueError(f"value names {unknown}, but the model's targets are {list(several)}")
    return {name: of_one(each, values.get(name)) for name, each in several.items()}


def _result(
    inverter: Inverter, value: float | None, level: float, alternative: str
) -> InversionResult:
    simulator, engine = inverter.simulator, inverter.simulator.sampler.engine
    if (needed := math.ceil(1 / inverter.tail - 1e-9)) > simulator.count:
        raise ValueError(
            f"{simulator.count} resamples can reject nothing at a confidence level of {level:g}; "
            f"n_resamples must be at least {needed}"
        )
    with simulator.running():
        inverter.search()
        pieces, failed, diverged = inverter.pieces(), simulator.failed, simulator.diverged
        pvalue = None if value is None else inverter.pvalue(value, pieces)
    notes = inverter.notes()
    if simulator.count < 5 * needed:
        notes.append(f"{simulator.count} resamples are too few for a confidence level of {level:g}")
    span = (pieces[0].low, pieces[-1].high) if pieces else (math.nan, math.nan)
    return InversionResult(
        estimate=float(inverter.start.observed.estimates[0]),
        confidence_interval=ConfidenceInterval(*span),
        pieces=pieces,
        bootstrap_interval=_basic_bootstrap(inverter, level, alternative),
        confidence_level=level,
        alternative=alternative,
        pvalue=pvalue,
        monte_carlo_error=(inverter.error(-1.0), inverter.error(1.0)),
        parameters=engine.raw_theta.copy(),
        names=engine.names,
        n_simulated=simulator.simulated,
        n_failed=failed + diverged,
        notes=engine.fit_notes() + tuple(map(note, notes)) + failure_notes(failed, diverged),
        _pvalues=partial(_pvalues, inverter, pieces),
    )


def _pvalues(inverter: Inverter, pieces: Pieces, values: FloatArray) -> FloatArray:
    simulator = inverter.simulator
    simulator.simulated, simulator.expected = 0, 2 * simulator.count * len(values)
    with simulator.running():
        return np.array([inverter.pvalue(value, pieces) for value in values.tolist()])


def _basic_bootstrap(inverter: Inverter, level: float, alternative: str) -> ConfidenceInterval:
    start, engine = inverter.start, inverter.simulator.sampler.engine
    if start.has_diverged:
        return ConfidenceInterval(math.nan, math.nan)
    pivots = np.sort(engine.target(start.theta) - start.draws.estimates)
    found = (
        engine.estimate
        + pivots[quantile_ranks(limit_probabilities(level, alternative), len(pivots))]
    )
    low = -math.inf if alternative == "less" else found[0]
    high = math.inf if alternative == "greater" else found[-1]
    return clipped(low, high, target_range(engine, low, high))
