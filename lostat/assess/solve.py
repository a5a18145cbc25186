"""The level of one factor at which a measure reaches a target."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lostat.assess.bracketing import BATCHES, RATES, Axis, Curve, narrow
from lostat.assess.crossing import find_crossing
from lostat.assess.rounds import Rounds, seed_from
from lostat.core.arguments import Seed, check_confidence_level
from lostat.core.errors import UsageError
from lostat.core.notes import note
from lostat.cube.reader import Cube
from lostat.methods.results import ConfidenceInterval, short_repr
from lostat.study.clusters.pools import Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.definition import Definition
from lostat.study.definition.scenarios import SCENARIO
from lostat.study.definition.study import Study, define

_LEAST_DEFAULT = 5000
_FINAL_LEVELS = 7


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    factor : str
    estimate : float
        Where the fitted curve meets the target.
    level : int or float
        For a whole-number factor, the first whole number at which the curve is at or above the
        target, or at or below it if the measure is a length, a bias or an error. Else `estimate`.
    confidence_interval : ConfidenceInterval
        The Monte Carlo uncertainty of `estimate`.
    curve : DataFrame
        The measure and its error at the levels of the last round.
    cube : Cube
        Every replication of every round.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    factor: str
    estimate: float
    level: int | float
    confidence_interval: ConfidenceInterval
    curve: pd.DataFrame
    cube: Cube
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return short_repr(self, "factor", "level", "estimate", "confidence_interval", "notes")


def solve(
    study: Study,
    factor: str,
    *,
    target: float,
    measure: str = "rejection_rate",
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
    """Find the level of a factor, such as a sample size, at which a measure reaches a target.

    Short runs narrow the range. Full runs at up to seven levels across what is left then give a
    curve, its crossing and an interval. The measure must cross the target once.

    Parameters
    ----------
    study : Study
    factor : str
        A factor, a column of the scenarios or a method's setting, whose levels are numbers.
    target : float
    measure : str
        A measure of the summary, such as "rejection_rate", "coverage" or "mean_length".
    bracket : (low, high), optional
        Where to look. By default the range of the factor's levels, widened if need be.
    integer : bool, optional
        Whether only whole numbers may be run. By default true if the ends are ints from 1 up.
    method, estimand : str, optional
        Which to solve for, if the study has several.
    factors : mapping, optional
        One level for each other factor that has several.
    alpha : float, optional
        At which tests reject; by default one minus the study's confidence level.
    confidence_level : float
        Of the result's interval.
    replications : int, optional
        At each level of the last round; by default the study's own, and at least 5,000.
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
    defined = define(study)
    _check_target(target, measure)
    check_confidence_level(confidence_level)
    count = max(study.replications, _LEAST_DEFAULT) if replications is None else replications
    count = whole_number(count, "replications", 5 * BATCHES)
    alpha = _one_of(alpha=alpha, significance_level=significance_level)
    rng = _one_of(rng=rng, seed=None if seed is None else whole_number(seed, "seed", 0))
    defined = _one_curve(defined, factor, method, factors, None if rng is None else seed_from(rng))
    axis = Axis.of(defined, factor, bracket, integer)
    with Rounds(out, Resources(workers, scheduler, client), progress) as rounds:
        curve = Curve(rounds, defined, factor, measure, target, estimand, alpha)
        ends, window, sign, notes = narrow(curve, axis, max(count // 10, 5 * BATCHES))
        levels = axis.spread(*window, _FINAL_LEVELS)
        values, errors, failed = curve.run(levels, count, "last round")
        batches = curve.batches(levels, count)
        cube = rounds.finish()
    margin = (window[1] - window[0]) / 2
    span = max(window[0] - margin, ends[0]), min(window[1] + margin, ends[1])
    excess = sign * (values - target)
    found = find_crossing(np.array(levels, float), excess, sign * batches, span, confidence_level)
    if found is None:
        raise curve.not_reached(levels, values)
    if not found.fits:
        notes.append(f"{measure} is not smooth in {factor} here, so the interval is too narrow")
    if math.isinf(found.low) or math.isinf(found.high):
        notes.append(f"the interval is open: add replications, or widen the bracket of {factor}")
    if failed:
        notes.append(f"{failed:,} replications of the last round failed, and are left out")
    table = pd.DataFrame(
        {measure: values, f"{measure}_mcse": errors}, pd.Index(levels, name=factor)
    )
    higher_is_better = measure in ("coverage", "rejection_rate")
    whole = math.ceil if (sign > 0) == higher_is_better else math.floor
    return Solution(
        factor,
        found.estimate,
        whole(round(found.estimate, 9)) if axis.integer else found.estimate,
        ConfidenceInterval(found.low, found.high),
        table,
        cube,
        tuple(map(note, notes)),
    )


def _one_of(**names: Any) -> Any:
    given = [value for value in names.values() if value is not None]
    if len(given) > 1:
        raise UsageError(f"{' and '.join(names)} are one argument; give only the first")
    return given[0] if given else None


def _check_target(target: Any, measure: str) -> None:
    if not isinstance(target, Real) or not math.isfinite(target):
        raise UsageError(f"target must be a finite number; got {target!r}")
    if measure in RATES and not 0 < float(target) < 1:
        raise UsageError(f"a target for {measure} lies between 0 and 1, as 0.8 does; got {target}")


def _one_curve(
    study: Definition, factor: str, method: str | None, factors: Mapping[str, Any] | None, seed: Any
) -> Definition:
    """Return the study with one method, and one level of every other factor."""
    study.levels_of(factor)
    study = study.changed(None, seed, {**(factors or {}), **({"method": method} if method else {})})
    if factor not in (*study.factors, *study.columns, *study.method_settings):
        raise UsageError(f"the method {method!r} has no setting {factor}")
    one = study
    if factor not in (*study.factors, *study.columns):  # a setting, whose methods count as one
        one = study.changed(factors={factor: next(iter(study.levels_of(factor).levels))})
    if len(one.methods) > 1:
        raise UsageError(f"choose a method with method=: one of {', '.join(one.methods)}")
    # The rows of the scenarios may differ in the factor alone.
    crossed = [name for name in study.factors if name != SCENARIO or not study.columns]
    for name in (*study.columns, *crossed):
        if name != factor and (count := len(study.levels_of(name).levels)) > 1:
            raise UsageError(
                f"the factor {name} has {count} levels; choose one with factors={{{name!r}: …}}"
            )
    return study
