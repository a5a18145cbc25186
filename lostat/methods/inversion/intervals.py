"""`lostat.interval`: the values of a model's target that a local test does not reject.

With one parameter this is Neyman's construction. With more, the test is Xiong's (2017, eq. 2.8):
its p-value is the greatest over the plausible values of the nuisance parameters.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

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
from lostat.methods.inversion.inverter import inverters
from lostat.methods.inversion.route import Request, Route, TrialPoint
from lostat.methods.model import FamilyModel
from lostat.methods.parametric.engine import draw_seed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import N_RESAMPLES
from lostat.methods.parametric.model import Model, check_is_model, split_targets
from lostat.methods.parametric.parallel import Workers, read_workers
from lostat.methods.results import ConfidenceInterval, IntervalResult, Pieces
from lostat.methods.several import IntervalTable

if TYPE_CHECKING:
    import pandas as pd

    from lostat.methods.inversion.simultaneous import LeastPvalue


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
    statistic_name : str
        The statistic whose test was inverted.
    trials : pandas.DataFrame
        A row for each trial point, in the order tried: its ``value``, ``pvalue`` and ``resamples``,
        and then a column for each parameter.
    n_simulated, n_failed : int
        The data sets simulated in all, and those whose estimate failed or was infinite.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a `LostatWarning`.
    """

    estimate: float
    confidence_interval: ConfidenceInterval
    pieces: Pieces = field()
    confidence_level: float
    alternative: str
    pvalue: float | None
    monte_carlo_error: tuple[float, float]
    parameters: FloatArray
    names: tuple[str, ...] | None
    statistic_name: str
    n_simulated: int
    n_failed: int
    notes: tuple[str, ...]
    _bootstrap: ConfidenceInterval | Callable[[], ConfidenceInterval] = field(repr=False)
    _trials: tuple[TrialPoint, ...] = field(repr=False)
    _pvalues: Callable[[FloatArray], FloatArray] = field(repr=False)
    _shown = ("estimate", "confidence_interval", "pieces", "pvalue", "n_failed")

    def _facts(self) -> dict[str, Any]:
        plain = {"pieces": len(self.pieces) == 1, "n_failed": not self.n_failed}
        return {name: fact for name, fact in super()._facts().items() if not plain.get(name)}

    @cached_property
    def bootstrap_interval(self) -> ConfidenceInterval:
        """The basic bootstrap interval. With a likelihood it is simulated when first read."""
        return self._bootstrap() if callable(self._bootstrap) else self._bootstrap

    @cached_property
    def trials(self) -> "pd.DataFrame":
        """The trial points. A parameter that has no name, or a column's, is ``theta[j]``."""
        import pandas as pd

        own = TrialPoint._fields[:-1]
        names = self.names or ("",) * len(self.parameters)
        columns = [x if x and x not in own else f"theta[{j}]" for j, x in enumerate(names)]
        rows = [(*point[:-1], *point.theta) for point in self._trials]
        return pd.DataFrame(rows, columns=[*own, *columns])

    def pvalues(self, values: ArrayLike) -> Any:
        """Return the p-value of ``target = value`` for each value. Each takes a simulation or two.

        A value is in the set if its p-value is above ``1 - confidence_level``, except within about
        twice `monte_carlo_error` of a limit. One that the target cannot take has 0.

        Parameters
        ----------
        values : array_like
            Values of the target, in an array of any shape.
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
    workers: Workers = 1,
    simultaneous: bool = False,
    sampling: str = "random",
) -> Any:
    """Compute a confidence set for a model's target, by inverting a simulated test.

    A value is kept if the data are unsurprising at some parameters that have that target, and whose
    nuisance part is plausible. The test is of the likelihood ratio if the model has one, and
    otherwise of a statistic of its fit. It needs no tuning, and is meant for bounds, kinks, ratios
    and small samples. With one parameter it is exact. With more, its level is measured and not
    guaranteed.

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
    workers : int, concurrent.futures.Executor or dask.distributed.Client
        The number of local cores to use, where -1 means all, or your own pool. The result does
        not depend on it.
    simultaneous : bool
        Whether the level holds for all the model's targets together. P-values are then adjusted.
    sampling : {"random", "sobol"}
        "sobol" takes quasi-Monte Carlo resamples, which steady the limits for small samples. The
        model must be one that lostat simulates by inverting a distribution function.

    Returns
    -------
    InversionResult
        Or an `IntervalTable`, which is a dict of them, if the model has several targets.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320.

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
    >>> x = [0.3, 2.1, 0.9, 1.4, 0.3]
    >>> result = lostat.interval(x, model, value=5, n_resamples=10**5, rng=1)
    >>> [round(limit, 1) for limit in result.confidence_interval], result.pvalue < 0.05
    ([0.5, 3.1], True)
    """
    request = _request(confidence_level, alternative, n_resamples, rng, sampling)
    workers = read_workers(workers)
    several = split_targets(model)
    if several is None:
        (route,) = _routes(data, [model], statistic, request)
        return _result(route, value, request, workers)
    if statistic is not None:
        raise ValueError("a statistic tests one target, and the model has several")
    values = value if isinstance(value, Mapping) else dict.fromkeys(several, value)
    if unknown := [name for name in values if name not in several]:
        raise ValueError(f"value names {unknown}, but the model's targets are {list(several)}")
    models, joint = list(several.values()), None
    routes = _routes(data, models, None, request)
    if simultaneous and len(models) > 1:
        joint = _least_pvalue(routes, request, workers)
        each = replace(request, level=joint.each_level(request.level))
        routes = _routes(data, models, None, each)
    table = IntervalTable(
        (name, _result(route, values.get(name), request, workers, joint))
        for name, route in zip(several, routes, strict=True)
    )
    table.simultaneous = bool(simultaneous)
    return table


def route_for(
    data: Any,
    model: Model,
    *,
    statistic: Callable[..., Any] | None = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
) -> Any:
    """Return the `Route` that `interval` would take with these options, before any simulation."""
    request = _request(confidence_level, alternative, n_resamples, rng)
    return _routes(data, [model], statistic, request)[0]


def pvalue_at(data: Any, model: Model, value: float, **options: Any) -> float:
    """Return the p-value of the test that `interval` inverts, with no search for limits.

    The set covers the truth when this is above ``1 - confidence_level`` there, so a study of
    coverage needs nothing more. It raises no notes. The options are those of `route_for`.
    """
    route = route_for(data, model, **options)
    with route.running(1):
        return float(route.pvalue(float(value)))


def _request(
    level: float, alternative: str, count: int, rng: Seed, sampling: str = "random"
) -> Request:
    """Check the caller's options, draw the seed, and return them as a `Request`."""
    level = check_confidence_level(level)
    check_choice("alternative", alternative, ALTERNATIVES)
    count = check_count("n_resamples", count)
    check_choice("sampling", sampling, ("random", "sobol"))
    return Request(level, alternative, count, draw_seed(random_generator(rng)), sampling)


def _routes(
    data: Any, models: list[Model], statistic: Callable[..., Any] | None, request: Request
) -> Sequence[Route]:
    """Return the `Route` (a test and its inversion) of each model. They differ in target alone."""
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of the data and a value; got {statistic!r}")
    for model in models:
        check_is_model(model, needs_target=True)
    if (needed := _least_resamples(request, statistic is None)) > request.count:
        raise ValueError(
            f"{request.count} resamples can reject nothing at a confidence level of "
            f"{request.level:g}; n_resamples must be at least {needed}"
        )
    likely = [x for x in models if isinstance(x, FamilyModel) and statistic is None]
    if request.sampling == "sobol" and not (likely and likely[0].family.draws_by_inversion):
        raise ValueError(
            "sampling='sobol' needs a model that lostat simulates by inverting a distribution "
            "function, as most from from_law, from_curve, from_scipy and from_statsmodels are, "
            "and no statistic of your own"
        )
    if not likely:
        return inverters(data, models, statistic, request)
    from lostat.methods.families.regressions.robust import Robust
    from lostat.methods.inversion.root_route import root_routes
    from lostat.methods.inversion.untested import routes_of
    from lostat.methods.inversion.wild_route import WildRoute

    if isinstance(family := likely[0].family, Robust):
        y = family.coerce_data(data)
        return routes_of(likely, y, lambda k: WildRoute(family, likely[k].target, y, request))
    routes = zip(root_routes(data, likely, request), models, strict=True)
    return [route or inverters(data, [model], None, request)[0] for route, model in routes]


def _least_pvalue(routes: Sequence[Route], request: Request, workers: Workers) -> "LeastPvalue":
    """Simulate the least of the targets' p-values, for simultaneous intervals."""
    from lostat.methods.inversion.simultaneous import LeastPvalue

    pvalues = []
    for route in routes:
        with route.running(workers):
            pvalues.append(route.joint_pvalues())
    return LeastPvalue([own for own in pvalues if len(own)] or [np.ones(1)], request.seed)


def _least_resamples(request: Request, has_sides: bool = True) -> int:
    """Return the fewest resamples with which the test can reject at all."""
    tails = 2 if has_sides and request.alternative == "two-sided" else 1
    return math.ceil(tails / (1 - request.level) - 1e-9)


def _result(
    route: Route, value: Any, request: Request, workers: Workers, joint: "LeastPvalue | None" = None
) -> InversionResult:
    """Search for one target's set, test any `value`, and build the result."""
    tested = None if value is None else float(finite_array("value", value, ndim=0))
    with route.running(workers):
        found = route.search()
        pvalue = None if tested is None else route.pvalue(tested)
    notes, pieces, own = [], found.pieces, request
    if joint is not None:
        own = replace(request, level=joint.each_level(request.level))
        pvalue = None if pvalue is None else float(joint.adjusted(np.array(pvalue)))
    if own.count < (wanted := 5 * _least_resamples(own, found.statistic_name != "statistic")):
        notes.append(
            f"{own.count} resamples are too few for a confidence level of {own.level:g}; take "
            f"{wanted} or more"
        )
    span = (pieces[0].low, pieces[-1].high) if pieces else (math.nan, math.nan)
    return InversionResult(
        estimate=found.estimate,
        confidence_interval=ConfidenceInterval(*span),
        pieces=pieces,
        confidence_level=request.level,
        alternative=request.alternative,
        pvalue=pvalue,
        monte_carlo_error=found.errors,
        parameters=found.parameters,
        names=found.names,
        statistic_name=found.statistic_name,
        n_simulated=found.simulated,
        n_failed=found.failed + found.diverged,
        notes=(*found.notes, *map(note, notes), *failure_notes(found.failed, found.diverged)),
        _bootstrap=found.bootstrap_interval,
        _trials=found.trials,
        # The caller's executor may be shut down by the time that more p-values are wanted.
        _pvalues=partial(_pvalues, route, workers if isinstance(workers, int) else 1, joint),
    )


def _pvalues(
    route: Route, workers: int, joint: "LeastPvalue | None", values: FloatArray
) -> FloatArray:
    """Return the p-value of each value, adjusted for several targets if `joint` is given."""
    with route.running(workers):
        found = np.array([route.pvalue(value) for value in values.tolist()])
    return found if joint is None else joint.adjusted(found)
