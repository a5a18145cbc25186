"""What a certificate assumes of a study, and the checks that refuse one which breaks it."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lostat.assess.cases import Cases
from lostat.assess.tilt import FAMILIES, Law, divergence, tilted, upper_limit
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError, unknown
from lostat.cube.format.region import Point, Range
from lostat.study.definition.checks import read_items
from lostat.study.definition.definition import Definition
from lostat.study.definition.scenarios import SCENARIO

_FALSE_ALARM = 1e-4  # of each check that the data follow their laws
_MOST_COMPARED = 120  # points


def read_laws(laws: Mapping[str, Any], region: Sequence[Range]) -> list[Law]:
    """Return a law for each variable of the region, in its order."""
    given, names = dict(read_items(laws, "laws")), [x.name for x in region]
    for name in given:
        if name not in names:
            raise unknown("variable of the region", name, names)
    return [_read_law(variable, given.get(variable.name)) for variable in region]


def _read_law(variable: Range, law: Any) -> Law:
    """Check one variable's law, as the user wrote it."""
    name = variable.name
    if variable.step:
        raise UsageError(f"{name} is a whole number, and so no law's parameter; make it a factor")
    if not isinstance(law, tuple | list) or len(law) != 2 or not isinstance(law[0], str):
        forms = ", ".join(f"({key!r}, {family.size})" for key, family in FAMILIES.items())
        raise UsageError(f"laws needs one of {forms} for {name}; got {law!r}")
    if law[0] not in FAMILIES:
        raise unknown("family", law[0], FAMILIES)
    family, size = FAMILIES[law[0]], law[1]
    if not isinstance(size, Real) or not 0 < float(size) < math.inf:
        raise UsageError(f"the {family.size} of {name} must be a positive number; got {size!r}")
    if not (family.domain[0] < variable.low and variable.high < family.domain[1]):
        raise UsageError(
            f"a {law[0]} mean lies strictly between {family.domain[0]} and {family.domain[1]}, and "
            f"the range of {name} is ({variable.low:g}, {variable.high:g})"
        )
    return Law(family, family.units(float(size)))


def check_study(study: Definition) -> None:
    """Refuse a study in which the region's variables act other than through the data's law."""
    variables = {SCENARIO, *(x.name for x in study.region)}
    for method, needs in study.method_needs.items():
        if read := _dependencies(study, needs.names) & {*variables, "truth"}:
            raise UsageError(
                f"the method {method!r} reads {min(read)}, itself or through a setup or shared "
                "value. A certificate needs a method that sees the data alone, as in a real trial"
            )
    behind_data = _dependencies(study, study.input_needs["data"].names)
    if unused := variables - behind_data - {SCENARIO}:
        raise UsageError(
            f"generate does not declare {min(unused)}, so the data cannot follow its law"
        )
    for name in behind_data & study.setup.keys():
        if (read := _dependencies(study, [name])) & variables and "rng" in read:
            raise UsageError(
                f"the setup value {name!r} is drawn anew for each point of the region, so the "
                "data do not follow the laws; draw it in generate, or without the variables"
            )
    if read := variables.intersection(study.where_needs.names):
        raise UsageError(
            f"where reads {min(read)}, and a certificate covers the whole of its region"
        )


def _dependencies(study: Definition, names: Sequence[str]) -> set[str]:
    """Return these names and all that they depend on, without following `data`'s arguments."""
    inputs = (x for x in names if x in study.inputs and x != "data")
    return set(names).union(*(_dependencies(study, study.input_needs[x].names) for x in inputs))


def check_truth(cases: Cases) -> FloatArray:
    """Refuse a truth that is not finite, fixed in each cell and monotone in each variable.

    Return five quantiles of the truth over the region, in a row for each case.
    """
    study = cases.study
    if "truth" not in study.inputs or study.truth_varies or study.truth_needs_setup:
        raise UsageError(
            "a certificate of coverage needs a truth that follows from the variables and the "
            "factors alone"
        )
    along = np.array([[*map(cases.truth_at, line)] for line in cases.lines()])
    if not np.isfinite(along).all():
        raise UsageError("a certificate of coverage needs a finite truth for each estimand")
    steps, rounding = np.diff(along, axis=1), 1e-12 * np.abs(along).max(axis=(0, 1))
    if ((steps > rounding).any(axis=1) & (steps < -rounding).any(axis=1)).any():
        raise UsageError(
            "truth is not monotone in each variable, so a tile's corners do not give its range; "
            "certify the parts of the region on which it is"
        )
    return np.quantile(along, [0.1, 0.3, 0.5, 0.7, 0.9], axis=(0, 1)).T


def check_laws(
    cases: Cases, laws: Sequence[Law], seen: Mapping[Point, tuple[int, FloatArray]]
) -> None:
    """Refuse data in which an event's probability varies more than the tilt bound allows.

    `seen` has each point's replications, and its counts of the same events, which may be NaN.
    """
    ranked = sorted(seen, key=lambda point: -seen[point][0])
    half = _MOST_COMPARED // 2  # the most precise points, and some of all the others
    points = ranked[:half] + ranked[half :: max(math.ceil(len(ranked) / half) - 1, 1)]
    at, trials = np.array(points), np.array([seen[x][0] for x in points])
    events = np.array([seen[x][1].ravel() for x in points]).T
    apart = divergence(laws, at[:, None], at[None], at[None])
    confidence = 1 - _FALSE_ALARM / (2 * events.size)
    for hits in np.unique(np.vstack([events, trials - events]), axis=0):
        most = tilted(upper_limit(hits, trials, confidence)[:, None], apart)
        least = 1 - upper_limit(trials - hits, trials, confidence)
        known = ~np.isnan(hits)
        if (excess := np.where(known & known[:, None], least - most, 0)).max() > 0:
            pair = np.unravel_index(excess.argmax(), excess.shape)
            first, second = (
                f"{hits[i] / trials[i]:.3g} at "
                + ", ".join(f"{name}={x:g}" for name, x in zip(cases.names, points[i], strict=True))
                for i in pair
            )
            raise UsageError(
                f"the data do not follow the laws: an event has the chance {first}, and {second}, "
                "which is more of a change than they allow. Give each variable its family, and the "
                "largest sample that generate can draw"
            )
