"""The confidence set from a profile likelihood, which may be in pieces.

The root is the signed root of the likelihood ratio statistic. A value's excess is how far its root
lies beyond the cut-off, so that the value is accepted if its excess is at most zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.maxima import first_row
from lostat.methods.likelihood.profile import ON_TOP, Profile
from lostat.methods.numerics.sets import shortest_decimal
from lostat.methods.results import ConfidenceInterval, Pieces

# Gives, for each value in the profile's table, how far its root is beyond the cut-off.
Excess = Callable[[], FloatArray]


class Edge(NamedTuple):
    """An end of a piece, between an accepted (`inside`) and a rejected index of the table.

    `jump` is true if the profile jumps over the cut-off there, instead of crossing it.
    """

    value: float
    inside: int
    outside: int
    jump: bool


def within(profile: Profile, cut_off: float, precision: float) -> Pieces:
    """Return the values at which the root is at most a cut-off in size."""

    def excess() -> FloatArray:
        return np.nan_to_num(profile.distances, nan=np.inf, posinf=np.inf) - cut_off

    profile.scan(cut_off + 1.5)
    sharpen(profile, excess, precision)
    return pieces(profile, excess())


def edges(profile: Profile, excess: FloatArray) -> list[Edge]:
    """Return where the excess changes its sign, by interpolation in the table."""
    values, accepted, found = profile.values, excess <= 0, []
    for left in np.flatnonzero(accepted[:-1] != accepted[1:]).tolist():
        inside, outside = (left, left + 1) if accepted[left] else (left + 1, left)
        rise, gap = excess[outside] - excess[inside], values[outside] - values[inside]
        if np.isfinite(rise) and not profile.are_resolved(left):
            found.append(Edge(values[inside] - gap * excess[inside] / rise, inside, outside, False))
        else:
            is_jump = not rise < 1e-3
            found.append(Edge(_across_jump(profile, inside, outside), inside, outside, is_jump))
    return found


def sharpen(profile: Profile, excess: Excess, precision: float) -> None:
    """Refine the table beside each edge, until a root is within `precision` of the cut-off."""
    precision = max(precision, 3 * profile.maxima.noise)

    def beside_edges() -> FloatArray:
        """Return values to fit at around each edge that is not yet precise enough."""
        found, values, wanted = excess(), profile.values, []
        for edge in edges(profile, found):
            pair = [edge.inside, edge.outside]
            low, high = np.sort(values[pair])
            if np.abs(found[pair]).min() > precision and not profile.are_resolved(min(pair)):
                middle = edge.value if low < edge.value < high else (low + high) / 2
                wanted += [middle, middle + (low - middle) / 30, middle + (high - middle) / 30]
                wanted += [(low + high) / 2]
        return np.array(wanted[:100])

    for _ in range(10):  # a fit from another start may be better, and move the edge
        profile.refine(beside_edges)
        outside = [profile.values[edge.outside] for edge in edges(profile, excess())]
        if not profile.confirm(outside):
            break


def pieces(profile: Profile, excess: FloatArray) -> Pieces:
    """Return the accepted intervals. One that reaches an end of the table extends to the limit."""
    ends = [edge.value for edge in edges(profile, excess)]
    ends = [profile.limits[0]] * bool(excess[0] <= 0) + ends
    ends += [profile.limits[1]] * bool(excess[-1] <= 0)
    joined: list[ConfidenceInterval] = []
    for low, high in sorted(zip(map(float, ends[::2]), map(float, ends[1::2]), strict=True)):
        if joined and low <= joined[-1].high + 1e-7 * profile.scale_at(low):
            low, high = joined[-1].low, max(high, joined.pop().high)
        joined.append(ConfidenceInterval(low, high))
    return tuple(joined)


def estimate(profile: Profile) -> float:
    """Return the target at the maximum, which is an end of its range if the profile never falls."""
    if not len(profile.maxima.unidentified()):
        return profile.estimate
    sizes = np.nan_to_num(profile.distances, nan=np.inf)
    # Beyond the fit, what is left of a fall may be rounding.
    sizes[(sizes < ON_TOP) & (np.abs(profile.values) > abs(profile.estimate) * 2)] = 0.0
    if len(found := pieces(profile, sizes - 0.01)) != 1:
        return profile.estimate
    # The last fits on a side where it does not fall are as good as the best.
    lasts = sizes[[0, -1]] <= 0.01
    ends = [end for end, last in zip(found[0], lasts, strict=True) if last or end in profile.limits]
    if len(ends) == 1:
        return ends[0]
    tiny = [end for end in found[0] if end == 0 and abs(profile.estimate) < 1e-6 * profile.scale]
    return tiny[0] if tiny else profile.estimate


def _across_jump(profile: Profile, inside: int, outside: int) -> float:
    """Return the end of a piece at which the profile jumps, or has no value beyond."""
    values, fits, distances = profile.values, profile.fits, profile.distances
    sign = outside - inside
    known = np.flatnonzero(~np.isnan(distances) & (sign * (values - values[inside]) > 0))
    beyond = known[0 if sign > 0 else -1] if len(known) else outside
    gap = abs(values[beyond] - values[inside])
    if beyond != outside and gap < 1e-2 * profile.scale_at(values[inside]):
        return float(values[beyond])  # only a few fits have failed
    near = np.abs(values - values[inside]) <= abs(values[inside] - profile.constraint.centre) / 10
    is_level = np.nanmax(distances[near & np.isfinite(distances)]) - distances[inside] < 0.01
    artificial, box = profile.likelihood.artificial, profile.likelihood.box
    is_capped = artificial is not None and bool(
        (artificial & (np.abs(fits.points[inside] - box[:2]) < 1e-3)).any()
    )
    # The profile ends by numerical failure, which is no evidence against the values beyond.
    if (math.isnan(distances[outside]) and is_level) or (
        is_capped and math.isinf(distances[outside])
    ):
        return profile.limits[sign > 0]
    if math.isinf(distances[outside]) and profile.constraint.normal is None:
        # The range of a function ends here, and the search may have stopped just short.
        reached = profile.likelihood.targets(profile.target, fits.points[[inside]], first_row(1))
        return shortest_decimal(reached.item(), sign * 2e-6 * profile.scale)
    return shortest_decimal(values[inside], values[outside] - values[inside])
