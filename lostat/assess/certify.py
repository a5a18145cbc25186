"""A bound on a test's size, or on an interval's chance of a miss, over the whole of a region."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from lostat.assess import premises
from lostat.assess.cases import Cases
from lostat.assess.rounds import Job, Rounds
from lostat.assess.tiling import Counts, Goal, Tile, divergences, lay_tiles, tile_of
from lostat.assess.tilt import Law, allowed, safe_rank, tilted, upper_limit
from lostat.core.arguments import FloatArray, Seed
from lostat.core.errors import UsageError
from lostat.core.notes import note
from lostat.cube.format.names import LENGTH
from lostat.cube.format.region import Point
from lostat.cube.measures import catalog
from lostat.cube.measures.formulas import as_numbers
from lostat.cube.measures.sample import Window
from lostat.cube.reader import Cube
from lostat.study.clusters.pools import Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.study import Study

_LEAST_RATE = 0.2  # of the nominal one; a bound is not made closer to a rate below that
_RANK_WANTED = 15  # p-values under its own level, of which a tile needs a few for any threshold
_STRICTLY_BELOW = 1 - 1e-9  # further than the rounding that a rejection allows


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """The result of `certify`.

    Attributes
    ----------
    measure : str
    confidence : float
        With which each figure holds, over the randomness of the simulation.
    tiles, trials : int
        The number of tiles, and of simulated data sets for each setting of the factors.
    cube : Cube
        Every replication, with the tiles' centres as its scenarios.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    measure: str
    confidence: float
    tiles: int
    trials: int
    cube: Cube
    notes: tuple[str, ...]
    _summary: xr.Dataset = field(repr=False)

    def summary(self) -> xr.Dataset:
        """Return the `bound` by method, and by any factors and estimands.

        It is an upper bound on the size, or on the chance of a miss; `least_coverage` is one less
        that. For p-values, rejecting at `threshold` or below has a size of at most the study's
        alpha. `worst` is the pilots' estimate of the highest rate, `n_failed` counts the failures
        in the fresh runs, and each variable has its value in the tile that sets the bound.
        """
        return self._summary.copy(deep=True)

    def __repr__(self) -> str:
        rate = "the chance of a miss" if self.measure == "coverage" else "the size"
        title = (
            f"Upper bound on {rate}, with {100 * self.confidence:g}% confidence "
            f"({self.tiles:,} tiles, {self.trials:,} trials)"
        )
        table = self._summary.to_dataframe().dropna(thresh=2)
        return "\n".join([title, table.to_string(float_format="{:.4g}".format), *self.notes])


def certify(
    study: Study,
    laws: Mapping[str, tuple[str, float]],
    measure: Literal["rejection_rate", "coverage"] = "rejection_rate",
    *,
    confidence: float = 0.99,
    within: float = 1.35,
    budget: int = 100_000_000,
    rng: Seed = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> Certificate:
    """Bound a test's size, or an interval's chance of a miss, between the simulated points too.

    Pilot runs cut the region into tiles. Fresh runs bound the rate at each centre, and the tilt
    bound carries that over its tile. A failure counts as a rejection, or as a miss. The bound
    assumes that `generate` follows the `laws`, and that `null` and `truth` are monotone in each
    variable. A study that is seen to break this is refused.

    Parameters
    ----------
    study : Study
        It needs a `region`, and methods that read neither its variables nor the truth. Without a
        `null`, the null holds in the whole region.
    laws : mapping
        For each variable, the data of which it is the mean, at their largest:
        ``("binomial", trials)``, ``("poisson", exposure)`` or ``("normal", standard_error)``.
        The data of different variables are independent.
    measure : {"rejection_rate", "coverage"}
        Tests reject at the study's `alpha`, or else at one less its confidence level.
    confidence : float
        The chance, over the simulation, that a method's bound is true. So it is for its threshold.
    within : float
        The bound aims to be at most so many times the worst rate. A closer one costs far more.
    budget : int
        The most data sets to simulate, for each setting of the factors. If they are too few for
        the aim, the bound is as true, and looser.
    rng : int or numpy.random.Generator, optional
        Gives the seed, in place of the study's own.
    out : str or path, optional
        Where to keep the cube. Running again on it resumes.
    workers, scheduler, client, progress
        As in `run`.

    Returns
    -------
    Certificate

    References
    ----------
    Guarantees for Comprehensive Simulation Assessment of Statistical Methods. arXiv 2212.10042.

    Examples
    --------
    Rejecting at 22 or more responses of 50 has the size 0.0251, at p = 0.3.

    >>> import lostat
    >>> study = lostat.Study(
    ...     name="one-arm",
    ...     region={"p": (0.1, 0.3)},
    ...     generate=lambda rng, size, p: rng.binomial(50, p, size),
    ...     methods={"count": lambda data: {"reject": data >= 22}},
    ...     vectorized=True,
    ... )
    >>> found = lostat.certify(study, {"p": ("binomial", 50)}, workers=0)
    >>> 0.0251 < found.summary().bound.item() < 0.035
    True
    """
    _check_options(measure, confidence, within)
    is_test = measure == "rejection_rate"
    cases = Cases(study, rng, "certify", True if is_test else None)
    read = premises.read_laws(laws, cases.region)
    premises.check_study(cases.study)
    cases.check_null(by_corners=True)
    cuts = None if is_test else premises.check_truth(cases)
    nominal = np.array(
        [cases.alpha(x) if is_test else 1 - cases.confidence_level(x) for x in cases.all]
    )
    unit = 1000 if cases.study.batch else 250
    goal = Goal(
        within, _LEAST_RATE * nominal, confidence, whole_number(budget, "budget", 10 * unit), unit
    )
    whole = tile_of(read, *zip(*((x.low, x.high) for x in cases.region), strict=True))
    with Rounds(out, Resources(workers, scheduler, client), progress, budget // 100) as rounds:
        runs = _TileRuns(rounds, cases, read, cuts)
        tiling = lay_tiles(read, whole, runs, goal)
        fresh = runs.lengthened_for_thresholds(tiling.runs, nominal, goal)
        found = runs.bounds(fresh, nominal, confidence)
        cube = rounds.finish()
    figures: dict[str, Any] = {"bound": found.bound}
    figures |= {"threshold": found.threshold} if runs.has_pvalues.any() else {}
    figures |= {} if is_test else {"least_coverage": 1 - found.bound}
    figures |= {"worst": tiling.worst, "n_failed": found.failed}
    summary = cases.dataset(figures, found.points, measure=measure, confidence=confidence)
    is_loose = found.bound > within * np.fmax(tiling.worst, goal.least_rate)
    notes = _notes(cases, found, runs.has_pvalues, is_loose & tiling.is_cut_short)
    return Certificate(
        measure, confidence, len(fresh), runs.trials, cube, tuple(map(note, notes)), summary
    )


def _check_options(measure: Any, confidence: Any, within: Any) -> None:
    if measure not in ("rejection_rate", "coverage"):
        raise UsageError(f"a certificate is for 'rejection_rate' or 'coverage'; got {measure!r}")
    if not isinstance(confidence, Real) or not 0.5 <= float(confidence) < 1:
        raise UsageError(
            f"confidence must lie from 0.5 to below 1, as 0.99 does; got {confidence!r}"
        )
    if not isinstance(within, Real) or not 1 < float(within) < math.inf:
        raise UsageError(f"within must be a number above 1, as 1.35 is; got {within!r}")


class _Bounds(NamedTuple):
    """Each case's bound, threshold and failures, and the point that sets the bound."""

    bound: FloatArray
    threshold: FloatArray
    failed: np.ndarray
    points: list[Point | None]


def _notes(
    cases: Cases, found: _Bounds, has_pvalues: np.ndarray, is_loose: np.ndarray
) -> Iterator[str]:
    """Yield a note for each case with failures, a loose bound or no threshold."""
    for i, name in enumerate(map(cases.name, cases.all)):
        if found.failed[i]:
            yield f"{name} failed {found.failed[i]:,} times, and each counts against it"
        if is_loose[i]:
            yield f"the bound of {name} is true, but looser than was aimed at; raise the budget"
        if has_pvalues[i] and np.isnan(found.threshold[i]):
            yield (
                f"no threshold is certified for {name}: some tile has too few replications, or too "
                "many that failed or have a p-value of 0"
            )


class _Events(NamedTuple):
    """Which of a job's replications are hits: rejections, or intervals that miss.

    A replication that failed, or gave nothing, is a hit with a p-value of 0.
    """

    hits: np.ndarray
    at_centre: np.ndarray
    pvalues: FloatArray
    failed: int
    fixed: FloatArray  # the counts of some events that are the same in every tile


class _TileRuns:
    """Simulates tiles, and finds their events. `cuts` are truths by case, or None for tests."""

    def __init__(
        self, rounds: Rounds, cases: Cases, laws: Sequence[Law], cuts: FloatArray | None
    ) -> None:
        self._rounds, self._cases, self._laws, self._cuts = rounds, cases, laws, cuts
        self.contains, self._truth_at = cases.count_at, cache(cases.truth_at)
        self.touches = cache(self._touches)
        # By case: whether a replication has been seen with the measure, and with a p-value.
        self._applies, self.has_pvalues = np.zeros((2, len(cases.all)), dtype=bool)
        self._is_first = True
        self._ends: dict[Point, int] = {}
        self._seen: dict[Point, tuple[int, FloatArray]] = {}

    @property
    def trials(self) -> int:
        """The number of data sets simulated so far."""
        return sum(self._ends.values())

    def count(self, runs: dict[Tile, range]) -> list[Counts]:
        """Run pilots of these tiles, and return the hits of each."""
        hits = {tile: np.full((len(self._cases.all), 3), np.nan) for tile in runs}
        for tile, i, events in self._simulate(runs, "pilot"):
            hits[tile][i] = events.hits.sum(), *(events.at_centre[x::2].sum() for x in (0, 1))
        if self._is_first:
            if not self._applies.any():
                needs = catalog.DECISION if self._cuts is None else catalog.INTERVAL
                raise UsageError(f"there is nothing to certify: that needs {needs.words}")
            premises.check_laws(self._cases, self._laws, self._seen)
        self._is_first = False
        masked = (np.where(self._applies[:, None], x, np.nan) for x in hits.values())
        return [Counts(x[:, 0], x[:, 1:]) for x in masked]

    def lengthened_for_thresholds(
        self, runs: dict[Tile, range], alpha: FloatArray, goal: Goal
    ) -> dict[Tile, range]:
        """Lengthen the runs enough to certify a p-value threshold, unless that is over budget."""
        levels = allowed(alpha, divergences(self._laws, list(runs)))
        matters = np.array([*map(self.touches, runs)]) & self.has_pvalues
        needed = _RANK_WANTED / np.where(matters, levels, 1).min(axis=1).clip(1e-12)
        longer = {
            tile: range(run.start, max(run.stop, run.start + math.ceil(n)))
            for (tile, run), n in zip(runs.items(), needed, strict=True)
        }
        return longer if self.trials + sum(map(len, longer.values())) <= goal.budget else runs

    def bounds(self, runs: dict[Tile, range], alpha: FloatArray, confidence: float) -> _Bounds:
        """Run the tiles on fresh replications, and return each case's bound and threshold.

        The true worst point lies in one fixed tile, so only that tile's limit has to hold.
        """
        count = len(self._cases.all)
        bound, threshold = np.full(count, np.nan), np.where(self.has_pvalues, 1.0, np.nan)
        found = _Bounds(bound, threshold, np.zeros(count, dtype=int), [None] * count)
        apart = dict(zip(runs, divergences(self._laws, list(runs))[:, 0], strict=True))
        applies = self._applies.copy()  # as the pilots found, so that a case has all its tiles
        for tile, i, events in self._simulate(runs, "fresh replications"):
            if not applies[i]:
                continue
            n = len(events.hits)
            most = tilted(upper_limit(events.hits.sum(), n, confidence), apart[tile])
            if not most <= bound[i]:
                bound[i], found.points[i] = most, tile.centre
            found.failed[i] += events.failed
            if self.has_pvalues[i]:
                rank = safe_rank(float(allowed(alpha[i], apart[tile])), n, confidence)
                cut = np.partition(events.pvalues, rank - 1)[rank - 1] if rank > 0 else 0
                # Ties at the order statistic would break the level, were they rejected too.
                threshold[i] = np.minimum(
                    threshold[i], _STRICTLY_BELOW * cut if cut > 0 else np.nan
                )
        threshold[np.isnan(bound)] = np.nan
        premises.check_laws(self._cases, self._laws, self._seen)
        return found

    def _touches(self, tile: Tile) -> np.ndarray:
        """Tell, by case, whether any corner of a tile lies in the null."""
        return np.asarray(np.any([*map(self.contains, _corners(tile))], axis=0))

    def _simulate(self, runs: dict[Tile, range], title: str) -> Iterator[tuple[Tile, int, _Events]]:
        """Run one round, and yield each tile with a case's index and its events."""
        wanted = [(tile, int(i)) for tile in runs for i in np.flatnonzero(self.touches(tile))]
        asked = [(self._cases.all[i], tile.centre, runs[tile]) for tile, i in wanted]
        jobs = self._cases.run(self._rounds, asked, f"{title} of {len(runs):,} tiles")
        shape = len(self._cases.all), 2 if self._cuts is None else 2 * self._cuts.shape[1]
        for tile, run in runs.items():
            self._ends[tile.centre] = run.stop
            self._seen[tile.centre] = len(run), np.full(shape, np.nan)
        for (tile, i), job in zip(wanted, jobs, strict=True):
            events = self._events(tile, i, job)
            self._seen[tile.centre][1][i] = events.fixed
            yield tile, i, events

    def _events(self, tile: Tile, i: int, job: Job) -> _Events:
        """Read a job's hits. An interval misses unless it holds the truth all over the tile."""
        sample = self._rounds.sample(job)
        read = partial(self._rounds.series, job, sample)
        failed = read(lambda w: w.failed)
        if self._cuts is None:
            rejected = read(lambda w: as_numbers(catalog.rejected(w))[..., 0, :])
            pvalues, hits = read(catalog.pvalue), rejected != 0
            self._applies[i] |= not np.isnan(rejected).all()
            self.has_pvalues[i] |= not np.isnan(pvalues).all()
            fixed = np.array([hits.sum(), (pvalues <= 0.5).sum()])
            return _Events(hits, hits, np.nan_to_num(pvalues), failed.sum(), fixed)
        if sample.source.arrays.manifest.truth_varies_by:
            raise UsageError(
                "a method returns a truth of its own, which a certificate cannot follow"
            )
        low, high = read(lambda w: w["low"]), read(lambda w: w["high"])
        self._applies[i] |= not np.isnan(low).all()
        truths = [self._truth_at(x)[i] for x in (tile.centre, *_corners(tile))]
        # The truth moves over the tile, so an interval must hold all of its range.
        hits = ~((low <= min(truths)) & (max(truths) <= high) & read(_is_one_piece))
        cuts = self._cuts[i][:, None]
        fixed = np.concatenate([(low > cuts).sum(axis=1), (high < cuts).sum(axis=1)])
        at_centre = read(lambda w: as_numbers(catalog.covered(w))) != 1
        return _Events(hits | at_centre, at_centre, np.empty(0), failed.sum(), fixed)


def _corners(tile: Tile) -> Iterator[Point]:
    return itertools.product(*zip(tile.low, tile.high, strict=True))


def _is_one_piece(window: Window) -> np.ndarray:
    """Mark the sets that are single intervals.

    Only the span of a set in pieces is stored, which does not show that it holds a range.
    """
    pieces = window.get(LENGTH)
    return window.ok if pieces is None else np.isnan(pieces)
