"""The smallest neighborhood whose worst coverage near the data reaches the nominal level.

Xiong (2017) leaves the neighborhood's size to experiment; this runs that experiment. Coverage is
simulated at "checks": values of theta that the data cannot rule out. A simulated data set needs no
resampling of its own. The pivot's quantiles and the standard errors depend on theta alone, so one
table of them serves all. The pivot is ``target - estimate``, and a neighborhood's size k is its
half-width in standard errors.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.local.designs import Design
from lostat.methods.local.neighborhoods import StandardErrorBox
from lostat.methods.local.plausible import plausible_points
from lostat.methods.local.search import Search, choose_trial_points
from lostat.methods.local.trust import USE_INVERSION
from lostat.methods.parametric.engine import Engine, draw_seed
from lostat.methods.parametric.failures import OUTSIDE, successes
from lostat.methods.parametric.limits import limit_probabilities, limit_quantiles, limit_rows
from lostat.methods.parametric.pivots import has_own_quantiles, quantile_ranks
from lostat.methods.parametric.stacks import Stack
from lostat.methods.results import short_repr

_CHECKS_PER_PARAMETER, _MOST_CHECKS = 16, 48
_LARGEST_K = 20.0
# With more parameters than this the checks are too few to cover the plausible values.
_MOST_PARAMETERS = _MOST_CHECKS // _CHECKS_PER_PARAMETER
# The share by which the chosen size varies over seeds.
_SIZE_ERROR = 0.12
# Coverage is decided by the samples on either side of a limit's tail probability, so the table
# gets the fits whose pivots lie at these multiples of it.
_TAIL_MULTIPLES = (0.4, 2.0)
_ERROR_RESAMPLES = 200


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What ``neighborhood="calibrated"`` chose, and why.

    Attributes
    ----------
    neighborhood : StandardErrorBox
        Passing it to `loci` with the same `rng` gives the same interval.
    points : ndarray, shape (points, parameters)
        The values at which coverage was simulated. Row 0 is the fitted theta.
    coverage, bootstrap_coverage : ndarray, shape (points,)
        The coverage at each, with that neighborhood and with none. They are read from the table
        that chose it; `lostat.audit` measures coverage afresh.
    worst_coverage : float
    worst_point : ndarray
        The value that needs the largest neighborhood.
    is_thorough : bool
        False if there are too many parameters for the points to stand for all plausible values.
        The true worst coverage may then be well below `worst_coverage`.
    """

    neighborhood: StandardErrorBox
    points: FloatArray
    coverage: FloatArray
    bootstrap_coverage: FloatArray
    worst_coverage: float
    worst_point: FloatArray
    is_thorough: bool

    def __repr__(self) -> str:
        return short_repr(self, "neighborhood", "worst_coverage", "worst_point", "is_thorough")


def calibrated_search(
    engine: Engine,
    design: Design | None,
    level: float,
    alternative: str,
    n_resamples: int,
    rng: np.random.Generator,
) -> Search:
    """Choose the neighborhood, then the trial points just as if it had been given."""
    own = np.random.default_rng([draw_seed(copy.deepcopy(rng)), 1])
    table = _Table(engine, level, alternative, n_resamples, draw_seed(own))
    calibration, reached = _calibrate(table, own)
    search = choose_trial_points(engine, calibration.neighborhood, design, rng)
    notes = search.notes
    if not reached:
        notes += (
            note(
                f"no neighborhood up to {_LARGEST_K:g} standard errors reaches the confidence "
                "level at every value that the data allow; see the result's calibration"
            ),
        )
    if not calibration.is_thorough:
        notes += (
            note(
                f"with more than {_MOST_PARAMETERS} parameters the calibration cannot tell the "
                f"worst coverage, which may be well below what it found; {USE_INVERSION}"
            ),
        )
    return replace(search, notes=notes, calibration=calibration, box_error=_SIZE_ERROR)


class _Entry(NamedTuple):
    """One point of the table, and the data sets simulated there."""

    theta_and_target: FloatArray
    errors: FloatArray  # of each fitted parameter, then of the estimate
    quantiles: FloatArray
    samples: FloatArray  # each fitted theta, then its estimate


class _Table:
    """The pivot's quantiles and the standard errors, simulated once at each theta asked for.

    Every theta starts from the same seed, which keeps the table smooth.
    """

    def __init__(
        self, engine: Engine, level: float, alternative: str, count: int, seed: int
    ) -> None:
        self.engine, self.level, self.count = engine, level, count
        self._alternative, self._seed = alternative, seed
        self.probabilities = limit_probabilities(level, alternative)
        self._has_own_quantiles = has_own_quantiles(engine)
        self.entries: dict[bytes, _Entry | None] = {}

    def fits_at(self, point: FloatArray) -> FloatArray | None:
        """Return the fits of the data sets simulated at a point, or None if the model fails."""
        entry = self.at(point)
        return None if entry is None else entry.samples[:, :-1]

    def at(self, point: FloatArray, *, quantiles_only: bool = False) -> _Entry | None:
        """Return a point's entry, or None if the model fails there."""
        key = point.tobytes()
        if key not in self.entries:
            few = quantiles_only and self._has_own_quantiles
            try:
                with np.errstate(all="ignore"):
                    self.entries[key] = self.simulate(point, _ERROR_RESAMPLES if few else None)
            except OUTSIDE:
                self.entries[key] = None
        return self.entries[key]

    def simulate(self, point: FloatArray, count: int | None = None) -> _Entry:
        """Simulate `count` data sets at a point, and return its entry."""
        engine, count, rng = self.engine, count or self.count, np.random.default_rng(self._seed)
        samples = successes(engine.resample(self._measure, point, count, rng))
        if len(samples) < count:  # the table needs as many at every point, so some are used twice
            samples = samples[np.arange(count) % len(samples)]
        target = engine.target(point)
        if self._has_own_quantiles:
            rng = np.random.default_rng(self._seed)
            rows = limit_quantiles(
                engine, point[None], self.level, self._alternative, self.count, rng
            )
        else:
            found = np.sort(target - samples[:, -1])[quantile_ranks(self.probabilities, count)]
            rows = limit_rows(found[None], 0.0, self._alternative)
        offsets = samples - samples[0]  # so that the error of a constant is exactly zero
        squares = np.einsum("ij,ij->j", offsets, offsets) - offsets.sum(axis=0) ** 2 / count
        errors = np.sqrt(squares / max(count - 1, 1))
        if not np.isfinite(errors).all():
            raise ValueError(
                f"the fit or the estimate is infinite on some data sets simulated at theta = "
                f"{point}, so there is no standard error to calibrate with; {USE_INVERSION}"
            )
        return _Entry(np.append(point, target), errors, rows[0, :2], samples)

    def _measure(self, stack: Stack) -> FloatArray:
        """Return a row for each data set: its fitted theta, then its estimate."""
        engine, plain = self.engine, self.engine.model.estimate is None
        stack = stack if plain else stack.kept()
        fits = engine.fits(stack)
        samples = np.empty((stack.size, fits.shape[1] + 1), order="F")
        samples[:, :-1] = fits
        samples[:, -1] = engine.targets(fits, stack) if plain else engine.estimates(stack)
        return samples


def _calibrate(table: _Table, rng: np.random.Generator) -> tuple[Calibration, bool]:
    """Return the calibration, and whether it reaches the confidence level at every check."""
    theta = table.engine.theta
    table.entries[theta.tobytes()] = table.simulate(theta)  # here a failure is the user's to see
    count = min(_CHECKS_PER_PARAMETER * len(theta), _MOST_CHECKS)
    points = plausible_points(table.engine, count, rng, table.fits_at)
    checks = [entry for entry in map(table.at, points) if entry is not None]
    sizes, allowed = _needed_sizes(table, checks)
    needed = np.sort(sizes)[np.arange(len(checks)), table.count - 1 - allowed]
    within = needed <= _LARGEST_K
    # A point that no size serves has nothing to gain beyond the size that covers most there.
    useful = np.where(within, needed, np.where(sizes <= _LARGEST_K, sizes, 0).max(axis=1))
    k = max(math.ceil(10 * useful.max()), 1) / 10
    coverage = (sizes <= k).mean(axis=1)
    calibration = Calibration(
        neighborhood=StandardErrorBox(k),
        points=points,
        coverage=coverage,
        bootstrap_coverage=(sizes == 0).mean(axis=1),
        worst_coverage=float(coverage.min()),
        worst_point=points[needed.argmax()],
        # A model's own design knows where its trouble lies.
        is_thorough=len(theta) <= _MOST_PARAMETERS or table.engine.model.default_design is not None,
    )
    return calibration, bool(within.all())


def _needed_sizes(table: _Table, checks: list[_Entry]) -> tuple[FloatArray, np.ndarray]:
    """Return the least k at which each sample's interval covers, and the misses allowed.

    Their shapes are (checks, samples) and (checks,).
    """
    from lostat.methods.local.calibration_kernel import needed_sizes

    # A check lies at the centre of its samples and always covers them, so it must not stand for
    # their fits: with many parameters it would be the nearest point to all of them.
    fitted = _typical_fits(table, checks) or checks
    others = [entry for entry in table.entries.values() if entry is not None]
    entries = [*{id(entry): entry for entry in fitted + others}.values()]
    points = np.array([entry.theta_and_target for entry in entries]).T.copy()
    errors = np.array([entry.errors for entry in entries]).T.copy()
    quantiles = np.array([entry.quantiles for entry in entries]).T.copy()
    dimension, spread = len(points) - 1, errors.mean(axis=1)
    sizes, allowed = [], []
    for check in checks:
        target = check.theta_and_target[-1]
        pivots = target - check.samples[:, -1]
        slack = (1e-12 * abs(target) + 1e-9 * spread[-1]) * np.array([-1, 1])
        # The estimate counts as much as all the parameters, because it decides the pivot.
        scales = np.where(check.errors > 0, check.errors, np.where(spread > 0, spread, np.inf))
        weights = np.append(np.full(dimension, dimension**-0.5), 1) / scales
        samples, reach = np.ascontiguousarray(check.samples), quantiles + slack[:, None]
        sizes.append(
            needed_sizes(samples, pivots, weights, points, errors[:-1], reach, len(fitted))
        )
        # The check's own quantiles hold the level, so any further misses of theirs are noise.
        low, high = check.quantiles + slack
        misses = int(((pivots < low) | (pivots > high)).sum())
        nominal = int((1 - table.level) * table.count * (1 + 1e-12))
        noise = int(4 * math.sqrt(nominal))
        allowed.append(min(max(nominal, misses), nominal + noise, table.count - 1))
    return np.array(sizes), np.array(allowed)


def _typical_fits(table: _Table, checks: list[_Entry]) -> list[_Entry]:
    """Add to the table some fits of each check's samples, and return their entries.

    They are the fits whose pivots lie near a limit's tail probability, which decide coverage.
    """
    tail = min(min(t, 1 - t) for t in table.probabilities)
    tails = np.minimum(np.multiply(_TAIL_MULTIPLES, tail), 0.4)
    ranks = quantile_ranks(np.append(tails, 1 - tails), table.count)
    found = {}
    for check in checks:
        for point in check.samples[np.argsort(check.samples[:, -1])[ranks], :-1]:
            found[point.tobytes()] = table.at(point, quantiles_only=True)
    return [entry for entry in found.values() if entry is not None]
