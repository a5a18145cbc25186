"""From a profile empirical likelihood to a test, an interval or a region."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    check_count,
    check_point,
    finite_array,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.empirical import solver
from lostat.methods.empirical.calibration import (
    Asymptotic,
    Calibration,
    Resampled,
    bartlett_calibration,
)
from lostat.methods.empirical.regions import Region
from lostat.methods.numerics.sets import describe
from lostat.methods.results import ConfidenceInterval, IntervalResult, Pieces, SetResult

CALIBRATIONS = ("chi2", "f", "bartlett", "bootstrap")


class Overidentification(NamedTuple):
    """The test that some parameter satisfies all of the estimating equations."""

    statistic: float
    df: int
    pvalue: float


class Profile(ABC):
    """The profile −2 log R, as a function of a target of `size` numbers.

    `center` is the estimate. `axes` is a square root of its covariance, so that −2 log R is about
    |u|² at ``center + axes @ u``.
    """

    n: int
    df: int
    size: int
    center: FloatArray | None
    axes: FloatArray
    bounds = (-math.inf, math.inf)
    impossible = "no positive weights on the data give this value"
    notes: tuple[str, ...] = ()
    can_split = False
    parameters: FloatArray | None = None
    overidentification: Overidentification | None = None

    @abstractmethod
    def test(self, value: FloatArray) -> tuple[float, FloatArray | None]:
        """Return −2 log R at a value of the target, and the weights if it is finite."""

    @abstractmethod
    def radius(self, direction: FloatArray, threshold: float) -> float:
        """Return how far u can go along a unit vector before −2 log R passes the threshold."""

    @abstractmethod
    def bartlett(self) -> float:
        """Return Bartlett's factor a, in E(−2 log R) = df·(1 + a/n)."""

    @abstractmethod
    def resample(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return bootstrap statistics, signed as their estimate less the data's; NaN if failed."""

    def statistic(self, point: FloatArray) -> float:
        """Return −2 log R at a value of the target."""
        return self.test(point)[0]

    def side(self, value: FloatArray) -> float:
        """Return a number that is positive if the estimate is above `value`."""
        return 1.0 if self.center is None else float(self.center[0] - value[0])

    def limit(self, direction: float, threshold: float) -> float:
        """Return the upper (+1) or the lower (−1) confidence limit.

        A negative threshold, as for a one-sided level below 1/2, puts it on the other side of the
        estimate.
        """
        assert self.center is not None
        if self.df == 0:
            return float(self.center[0])
        if threshold < 0:
            direction = -direction
        distance = self.radius(np.array([direction]), abs(threshold))
        return float(self.center[0] + direction * distance * self.axes[0, 0])

    def comes_back(self, direction: float, threshold: float) -> bool:
        """Tell whether values far beyond a limit are accepted again, as in Fieller's problem."""
        return False

    def gaps(self, threshold: float, limits: list[float]) -> list[tuple[float, float]]:
        """Return the rejected intervals inside an unbounded set, given its finite `limits`."""
        return []

    def cell_volume(self) -> float:
        """Return the volume, in the target's units, of the unit cube of u."""
        return abs(float(np.linalg.det(self.axes))) if self.df == self.size else 0.0


@dataclass(frozen=True)
class Options:
    """The keyword arguments that every function of the family takes, checked."""

    calibration: str
    adjusted: bool
    confidence_level: float
    alternative: str
    n_resamples: int
    rng: Seed

    def __post_init__(self) -> None:
        check_choice("calibration", self.calibration, CALIBRATIONS)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        check_confidence_level(self.confidence_level)
        check_count("n_resamples", self.n_resamples)
        if not isinstance(self.adjusted, bool | np.bool_):
            raise ValueError(f"adjusted must be True or False; got {self.adjusted!r}")
        if self.adjusted and self.calibration == "bartlett":
            raise ValueError(
                "adjusted=True already changes the term that calibration='bartlett' corrects; "
                "choose one of them"
            )


@dataclass(frozen=True, eq=False, repr=False)
class EmpiricalResult(SetResult):
    """The result of an empirical likelihood method.

    Attributes
    ----------
    estimate : float, ndarray or None
        None only if estimating equations were not solved or do not determine the target.
    statistic, pvalue : float or None
        −2 log R at `value`, before any calibration, and its p-value. None without `value`.
    weights : ndarray or None
        The most likely probabilities that give `value`. None if there are none.
    df : int
        The degrees of freedom.
    confidence_interval : ConfidenceInterval or None
        For a scalar target. Computed when first read.
    pieces : tuple of ConfidenceInterval
        For a scalar target: the accepted values. The set of a ratio can be two half-lines.
    region : Region or None
        For a vector target.
    confidence_level : float
    parameters : ndarray or None
        All the fitted parameters of estimating equations.
    overidentification : (statistic, df, pvalue) or None
        The test of over-determined estimating equations.
    threshold : float
        The largest statistic that is accepted.
    notes : tuple of str
        Whatever is degenerate about the answer.
    """

    estimate: float | FloatArray | None
    statistic: float | None
    pvalue: float | None
    weights: FloatArray | None
    df: int
    parameters: FloatArray | None
    overidentification: Overidentification | None
    _notes: tuple[str, ...]
    _profile: Profile
    _calibration: Calibration
    _options: Options

    _shown = ("estimate", "confidence_interval", "statistic", "df", "pvalue")
    _title = "EmpiricalResult"

    def profile(self, values: ArrayLike) -> FloatArray:
        """Return −2 log R at each of several values of the target.

        Parameters
        ----------
        values : array_like
            Values of the target: numbers, or rows for a vector target.
        """
        size = self._profile.size
        points = finite_array("values", values, ndim=1 if size == 1 else 2)
        return np.array([self._profile.statistic(check_point("a value", p, size)) for p in points])

    @property
    def threshold(self) -> float:
        """The largest statistic that is accepted."""
        options = self._options
        return self._calibration.threshold(options.confidence_level, options.alternative)

    @cached_property
    def confidence_level(self) -> float:  # type: ignore[override]
        return float(self._options.confidence_level)

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._notes

    @cached_property
    def confidence_interval(self) -> ConfidenceInterval | None:
        return None

    @cached_property
    def region(self) -> Region | None:
        return self._region

    @cached_property
    def _region(self) -> Region:
        level = self.confidence_level
        return Region(level, self.threshold, self._profile, self._calibration, self._notes)

    @property
    def is_empty(self) -> bool:
        """Whether the set is known to hold no value."""
        return self._region.is_empty

    def contains(self, value: ArrayLike) -> bool:
        """Tell whether a value of the target lies in the set.

        Parameters
        ----------
        value : array_like
            A number for each component of the target.
        """
        return self._region.contains(value)


class ScalarResult(IntervalResult, EmpiricalResult):
    """The result for one estimated number, whose limits are sought when they are first read."""

    @cached_property
    def region(self) -> None:
        return None

    @cached_property
    def _search(self) -> tuple[Pieces, tuple[str, ...]]:
        """The set's pieces, and notes on its shape. Reading this runs the search for the limits."""
        profile, alternative, threshold = self._profile, self._options.alternative, self.threshold
        ends, limits, notes = list(profile.bounds), [], []
        for side, direction in enumerate((-1.0, 1.0)):
            if alternative == ("less", "greater")[side]:
                continue
            limits.append(limit := profile.limit(direction, threshold))
            if threshold > 0 and math.isfinite(limit) and profile.comes_back(direction, threshold):
                notes.append(
                    f"values just beyond {limit:.6g} are rejected, but far ones are accepted, "
                    "and the interval spans the gap"
                )
            else:
                ends[side] = min(ends[side], limit) if side else max(ends[side], limit)
        edges = []
        if alternative == "two-sided" and math.isinf(ends[1] - ends[0]):
            gaps = profile.gaps(threshold, limits)
            edges = [edge for gap in gaps if ends[0] < gap[0] < gap[1] < ends[1] for edge in gap]
        edges = [ends[0], *edges, ends[1]]
        pieces = tuple(map(ConfidenceInterval, edges[::2], edges[1::2]))
        if len(pieces) > 1 and not notes:
            notes.append(describe(pieces)[0])
        return pieces, tuple(map(note, notes))

    @cached_property
    def pieces(self) -> Pieces:
        return tuple(piece for piece in self._search[0] if piece.low <= piece.high)

    @cached_property
    def confidence_interval(self) -> ConfidenceInterval:  # type: ignore[override]
        found = self._search[0]
        return ConfidenceInterval(found[0].low, found[-1].high)

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        if self._profile.can_split:
            with suppress(RuntimeError, ValueError):  # reading the interval raises it
                return self._notes + self._search[1]
        return self._notes

    def _facts(self) -> dict[str, Any]:
        """The values to display, with the error's text if the interval cannot be found."""
        try:
            return super()._facts()
        except (RuntimeError, ValueError) as error:
            names = [name for name in self._shown if name != "confidence_interval"]
            known = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
            return known | {"no interval": str(error)}


def infer(profile: Profile, value: ArrayLike | None, options: Options) -> EmpiricalResult:
    """Calibrate a profile, test `value` if there is one, and return the result."""
    if options.alternative != "two-sided" and (profile.size > 1 or profile.center is None):
        raise ValueError(f"alternative={options.alternative!r} needs one estimated scalar target")
    point = None if value is None else check_point("value", value, profile.size)
    calibration, notes = _calibrate(profile, options)
    if options.adjusted:
        ceiling = solver.adjusted_ceiling(profile.n)
        if calibration.threshold(options.confidence_level, options.alternative) >= ceiling:
            notes += (
                f"with {profile.n} observations the adjusted statistic stays below {ceiling:.3g}, "
                "so no value is rejected",
            )
    statistic = pvalue = weights = None
    if point is not None:
        statistic, weights = profile.test(point)
        signed = math.copysign(statistic, profile.side(point))
        pvalue = calibration.pvalue(signed, options.alternative)
        if weights is None:
            notes += (profile.impossible,)
        else:
            weights = weights[: profile.n]
    estimate: float | FloatArray | None = None
    if profile.center is not None:
        estimate = float(profile.center[0]) if profile.size == 1 else profile.center.copy()
    kind = EmpiricalResult if profile.size > 1 or profile.center is None else ScalarResult
    return kind(
        estimate,
        statistic,
        pvalue,
        weights,
        profile.df,
        profile.parameters,
        profile.overidentification,
        tuple(map(note, profile.notes + notes)),
        profile,
        calibration,
        options,
    )


def _calibrate(profile: Profile, options: Options) -> tuple[Calibration, tuple[str, ...]]:
    """Return the law that the statistic is compared with, and any notes on it."""
    n, df = profile.n, profile.df
    if options.calibration == "chi2" or df == 0:
        return Asymptotic(df), ()
    if options.calibration == "f":
        return Asymptotic(df, df * (n - 1) / (n - df), n - df), ()
    if options.calibration == "bartlett":
        return bartlett_calibration(df, profile.bartlett(), n), ()
    signed = profile.resample(random_generator(options.rng), int(options.n_resamples))
    notes: tuple[str, ...] = ()
    if failed := int(np.isnan(signed).sum()):
        # Counting a failure as extreme, on the side that is tested, errs on the safe side.
        signed[np.isnan(signed)] = -math.inf if options.alternative == "less" else math.inf
        notes += (f"the optimiser failed on {failed} resamples, which count as extreme",)
    calibration = Resampled(signed)
    if calibration.threshold(options.confidence_level, options.alternative) == math.inf:
        notes += (
            f"{np.isinf(signed).sum()} of {len(signed)} resamples cannot give the estimate, "
            "so the set holds every value that the data can give",
        )
    return calibration, notes
