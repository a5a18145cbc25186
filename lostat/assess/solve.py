"""The level of a factor, or the cheapest design, at which a measure reaches a target."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import pandas as pd

from lostat.assess.axes import Axis
from lostat.assess.bracketing import Bracket, NoCrossing, Root
from lostat.assess.gauge import BATCHES, LOOKS, Gauge
from lostat.assess.rounds import Reading, Rounds, seed_from
from lostat.core.arguments import Seed, check_confidence_level
from lostat.core.errors import UsageError, unknown
from lostat.core.notes import note
from lostat.core.signatures import declared
from lostat.cube.format.names import find_label
from lostat.cube.format.region import Point
from lostat.cube.measures.catalog import declaration
from lostat.cube.reader import Cube
from lostat.methods.results import ConfidenceInterval, short_repr
from lostat.study.clusters.pools import Resources
from lostat.study.definition.calls import call
from lostat.study.definition.checks import read_items, whole_number
from lostat.study.definition.conditions import describe
from lostat.study.definition.definition import Definition
from lostat.study.definition.factors import as_list
from lostat.study.definition.scenarios import SCENARIO
from lostat.study.definition.study import Study, define

_LEAST_DEFAULT = 5000


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    factor : str or tuple of str
    level : int, float or dict
        The first level that fresh replications show to be enough. For a list of factors, the
        cheapest such design.
    achieved, achieved_mcse : float
        The measure there, on those replications, and its Monte Carlo error.
    cost : float or None
        That of `level`, if a cost was given.
    estimate : float or None
        Where the curve of one factor meets the target, or jumps past it.
    confidence_interval : ConfidenceInterval or None
        The Monte Carlo uncertainty of `estimate`.
    curve : DataFrame
        The measure and its error at the levels of that curve, or at every design that was tried.
    cube : Cube
        Every replication of every round.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    factor: str | tuple[str, ...]
    estimate: float | None
    level: Any
    confidence_interval: ConfidenceInterval | None
    curve: pd.DataFrame
    cube: Cube
    notes: tuple[str, ...]
    achieved: float
    achieved_mcse: float
    cost: float | None

    def __repr__(self) -> str:
        names = ("factor", "level", "cost", "achieved", "estimate", "confidence_interval", "notes")
        return short_repr(self, *(name for name in names if getattr(self, name) is not None))


def solve(
    study: Study,
    factor: str | Sequence[str],
    *,
    target: float,
    measure: str = "rejection_rate",
    cost: Callable[..., float] | None = None,
    bounds: Mapping[str, Any] | None = None,
    at_least: bool | None = None,
    bracket: tuple[float, float] | None = None,
    integer: bool | None = None,
    method: str | None = None,
    estimand: str | float | None = None,
    factors: Mapping[str, Any] | None = None,
    alpha: float | None = None,
    confidence_level: float = 0.95,
    replications: int | None = None,
    rng: Seed = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
    significance_level: float | None = None,
    seed: int | None = None,
) -> Solution:
    """Find the sample size, the threshold or the cheapest design at which a measure is enough.

    Along one factor, short runs narrow the range, and full runs give a curve and its crossing. Over
    several, a smooth surface guides the runs. The answer is then judged on fresh replications, and
    moved to the safe side until they meet the target.

    Parameters
    ----------
    study : Study
    factor : str or list of str
        Factors, variables of the region, columns of the scenarios or methods' settings, whose
        levels are numbers. The search starts between those levels, and widens if need be.
    target : float
    measure : str
        A measure of the summary, such as "rejection_rate", "coverage" or "mean_length".
    cost : callable, optional
        Takes the factors by name. Several factors need one. Infinity rules a design out.
    bounds : mapping, optional
        For any factor, limits that it never passes: ``(low, high)``, either of which may be None,
        or a `range`. Those of a region's variables are their ranges.
    at_least : bool, optional
        Whether the measure must be at least the target, or at most. By default a chance must reach
        a target of 0.5 or more, and stay under one of 0.25 or less. A length, a bias or an error
        must be nearer to zero. Any other is enough on the side of the larger factor, or cost.
    bracket : (low, high), optional
        The bounds of a single factor.
    integer : bool, optional
        Whether only whole numbers may be run. By default true for ints from 1 up, or in bounds.
    method, estimand : str, optional
        Which to solve for, if the study has several.
    factors : mapping, optional
        One level for each other factor that has several.
    alpha : float, optional
        At which tests reject; by default the study's, or else one minus its confidence level.
    confidence_level : float
        Of the result's interval.
    replications : int, optional
        Of a full run; by default the study's own, and at least 5,000. An answer that lies near the
        target is confirmed on up to 16 times as many.
    out : str or path, optional
        Where to keep the cube. Running again on it reuses what is stored.
    rng : int or numpy.random.Generator, optional
        Gives the seed, in place of the study's own.
    workers, scheduler, client, progress
        As in `run`.
    significance_level, seed
        Other names for `alpha` and `rng`.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import lostat
    >>> study = lostat.Study(
    ...     name="z-interval",
    ...     factors={"n": [10, 100]},
    ...     generate=lambda rng, n: rng.normal(size=n),
    ...     methods={"z": lambda n: {"low": -1.96 / n**0.5, "high": 1.96 / n**0.5}},
    ... )
    >>> lostat.solve(
    ...     study, "n", measure="mean_length", target=0.5, replications=200, workers=0
    ... ).level
    62
    """
    names, limits = _read_factors(factor, bounds, bracket)
    _check_target(target, measure)
    check_confidence_level(confidence_level)
    alpha = _one_of(alpha=alpha, significance_level=significance_level)
    if alpha is not None and not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise UsageError(f"alpha (significance_level) must lie between 0 and 1; got {alpha!r}")
    rng = _one_of(rng=rng, seed=None if seed is None else whole_number(seed, "seed", 0))
    defined = define(study).changed(seed=None if rng is None else seed_from(rng))
    count = max(defined.replications, _LEAST_DEFAULT) if replications is None else replications
    count = whole_number(count, "replications", 5 * BATCHES)
    for x in (x for x in defined.region if x.name in names):
        own = range(int(x.low), int(x.high) + 1, x.step) if x.step else (x.low, x.high)
        limits.setdefault(x.name, own)
    defined = _one_curve(defined, names, method, factors)
    axes = [Axis.of(defined, name, limits.get(name), integer) for name in names]
    label, price = _estimand(defined, estimand), _read_cost(defined, names, cost)
    side = None if at_least is None else 1 if at_least else -1
    resources = Resources(workers, scheduler, client)
    with Rounds(out, resources, progress, LOOKS[-1] * count) as rounds:
        gauge = Gauge(rounds, defined, names, measure, target, label, alpha, count)
        root = None
        if isinstance(factor, str):
            root = Bracket(gauge, axes[0]).solve(side, confidence_level)
        elif len(axes) == 1:
            root = _cheapest_crossing(Bracket(gauge, axes[0]), side, confidence_level, price)
        if root is None:
            from lostat.assess.cheapest import CostSearch

            design, verdict, tried, notes = CostSearch(gauge, axes, price, defined.seed).solve(side)
        else:
            design, verdict, notes = (root.level,), root.verdict, root.notes
            tried = {(level,): reading for level, reading in root.curve.items()}
        cube = rounds.finish()
    return Solution(
        factor if isinstance(factor, str) else tuple(names),
        root and root.crossing.estimate,
        design[0] if isinstance(factor, str) else dict(zip(names, design, strict=True)),
        root and ConfidenceInterval(root.crossing.low, root.crossing.high),
        _table(names, measure, tried, cost and price),
        cube,
        tuple(map(note, notes)),
        verdict.reading.value,
        verdict.reading.error,
        None if cost is None else price(design),
    )


def _cheapest_crossing(
    bracket: Bracket, side: int | None, confidence_level: float, price: Callable[[Point], float]
) -> Root | None:
    """Solve for one factor. Return None if there is no crossing, or the cost falls past it.

    It is None too if the cost is infinite at the far end of the curve.
    """
    try:
        root = bracket.solve(side, confidence_level)
    except NoCrossing:
        return None
    shorter, further = (min(root.curve), max(root.curve))[:: root.direction]
    return root if price((shorter,)) <= price((further,)) < math.inf else None


def _table(names: list[str], measure: str, tried: dict[Point, Reading], price: Any) -> pd.DataFrame:
    """Return the designs that were tried, with the measure at each, in order of cost."""
    designs = sorted(tried, key=price)
    table = pd.DataFrame(designs, columns=names).set_index(names)
    table[[measure, f"{measure}_mcse"]] = [tried[x][:2] for x in designs]
    return table if price is None else table.assign(cost=[*map(price, designs)])


def _one_of(**names: Any) -> Any:
    """Return the value of an argument that has two names, or refuse it if both are given."""
    given = [value for value in names.values() if value is not None]
    if len(given) > 1:
        raise UsageError(f"{' and '.join(names)} are one argument; give only the first")
    return given[0] if given else None


def _check_target(target: Any, measure: str) -> None:
    if not isinstance(target, Real) or not math.isfinite(target):
        raise UsageError(f"target must be a finite number; got {target!r}")
    if (known := declaration(measure)) and known.is_rate and not 0 < float(target) < 1:
        raise UsageError(f"a target for {measure} lies between 0 and 1, as 0.8 does; got {target}")


def _read_factors(factor: Any, bounds: Any, bracket: Any) -> tuple[list[str], dict[str, Any]]:
    """Return the factors to solve for, and the limits of those that have any."""
    names, limits = as_list(factor), dict(read_items(bounds, "bounds"))
    if not names or not all(isinstance(x, str) and names.count(x) == 1 for x in names):
        raise UsageError(f"factor must be a name, or a list of different names; got {factor!r}")
    for name in limits:
        if name not in names:
            raise UsageError(f"bounds has {name!r}, and the search is over {', '.join(names)}")
    if bracket is not None and (limits or len(names) > 1):
        raise UsageError("a bracket is for one factor without bounds; give bounds alone")
    return names, limits if bracket is None else {names[0]: bracket}


def _estimand(study: Definition, estimand: str | float | None) -> str | None:
    """Return the label of the estimand to solve for. It must be named if there are several."""
    names = study.estimands or []
    if estimand is None and len(names) > 1:
        raise UsageError(f"choose an estimand with estimand=: one of {', '.join(names)}")
    label = None if estimand is None else find_label(estimand, names)
    if estimand is not None and label is None:
        raise unknown("estimand", estimand, names)
    return label or next(iter(names), None)


def _read_cost(study: Definition, names: list[str], cost: Any) -> Callable[[Point], float]:
    """Return the function that gives a design's cost: by default, the one factor's level."""
    if cost is None:
        if len(names) > 1:
            raise UsageError(f"several factors need a cost, as cost=lambda {', '.join(names)}: …")
        return lambda design: design[0]
    settings = study.settings(next(study.cells()))
    needs = declared(cost, "cost", list(dict.fromkeys([*names, *settings])), names)

    @cache
    def price(design: Point) -> float:
        given = dict(zip(names, design, strict=True))
        try:
            value = float(call(cost, needs, settings | given))
        except Exception as error:
            raise UsageError(f"cost fails at {given}: {describe(error)}") from error
        if math.isnan(value):
            raise UsageError(f"cost is NaN at {given}; give infinity to rule a design out")
        return value

    return price


def _one_curve(
    study: Definition, names: list[str], method: str | None, factors: Mapping[str, Any] | None
) -> Definition:
    """Return the study with one method, and one level of every other factor."""
    for name in names:
        study.levels_of(name)
    chosen: dict[str, Any] = {x.name: [x.low, x.high] for x in study.region if x.name in names}
    chosen |= dict(read_items(factors, "factors")) | ({"method": method} if method else {})
    if free := [x.name for x in study.region if x.name not in chosen]:
        raise UsageError(
            f"the region has {free[0]} too; choose a value with factors={{{free[0]!r}: …}}"
        )
    one = study = study.changed(factors=chosen)
    for name in (x for x in names if x not in (*study.factors, *study.columns)):
        if name not in study.method_settings:
            raise UsageError(f"the method {method!r} has no setting {name}")
        # The methods of a setting count as one.
        one = one.changed(factors={name: next(iter(study.levels_of(name).levels))})
    if len(one.methods) > 1:
        raise UsageError(f"choose a method with method=: one of {', '.join(one.methods)}")
    # The rows of the scenarios may differ in these factors alone.
    crossed = [name for name in study.factors if name != SCENARIO or not study.columns]
    for name in (*study.columns, *crossed):
        if name not in names and (count := len(study.levels_of(name).levels)) > 1:
            raise UsageError(
                f"the factor {name} has {count} levels; choose one with factors={{{name!r}: …}}"
            )
    return study
