"""The point of a region at which a measure is worst, and an unbiased figure there."""

import itertools
import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy import spatial

from lostat.assess.cases import Case, Cases, with_faces
from lostat.assess.rounds import Reading, Rounds
from lostat.core.arguments import FloatArray, Seed
from lostat.core.errors import UsageError
from lostat.core.notes import note
from lostat.cube.format.region import Point, from_unit, sobol, to_unit
from lostat.cube.measures.catalog import declaration
from lostat.cube.reader import Cube
from lostat.cube.smoother import Cells, Smoother, smooth
from lostat.study.clusters.pools import Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.study import Study

_LEAST_DEFAULT = 10_000
_SEARCH_PER_VARIABLE = 4  # times the replications of the last round
_FIRST_SHARE = 0.35  # of the search
_POINTS_PER_VARIABLE, _MOST_CORNERS = 16, 32
_EXPLORING, _CHOOSING, _PICKS = 4, 2, 8  # rounds of each kind, and the points in each
_CANDIDATES, _HALVINGS = 512, 18


@dataclass(frozen=True, repr=False, eq=False)
class WorstCase:
    """The result of `worst_case`.

    Attributes
    ----------
    measure : str
    cube : Cube
        Every replication, with the points that were tried as its scenarios.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a RuntimeWarning.
    """

    measure: str
    cube: Cube
    notes: tuple[str, ...]
    _summary: xr.Dataset = field(repr=False)

    def summary(self) -> xr.Dataset:
        """Return `worst`, `worst_mcse`, `n_failed` and each variable's value there, by method.

        Factors and estimands are dimensions too. All is NaN where a method lacks the measure, or
        where no point counts.
        """
        return self._summary.copy(deep=True)

    def __repr__(self) -> str:
        table = self._summary.to_dataframe().dropna().to_string(float_format="{:.4g}".format)
        return "\n".join([f"The worst {self.measure} in the region", table, *self.notes])


def worst_case(
    study: Study,
    measure: str = "coverage",
    *,
    lowest: bool | None = None,
    replications: int | None = None,
    rng: Seed = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> WorstCase:
    """Find where in a study's region a measure is worst, and measure it there afresh.

    Short runs fill the region, its corners and the null's boundary. A smooth surface then guides
    more runs to where the worst may be. The least of many noisy cells is biased, so the figure
    comes from fresh replications at the chosen point.

    Parameters
    ----------
    study : Study
        It needs a `region`. Each method, estimand and setting of the factors is searched apart.
    measure : str
        A measure of the summary. A coverage is worst where it is lowest, a bias where it is
        furthest from zero, and any other where it is highest. A rejection rate is searched in the
        study's `null`, at its `alpha`.
    lowest : bool, optional
        Whether the worst is the lowest or the highest. The lowest rejection rate is the least
        power, and is searched outside the null.
    replications : int, optional
        Behind the figure; by default the study's own, and at least 10,000. The search takes four
        times as many for each variable.
    rng : int or numpy.random.Generator, optional
        Gives the seed, in place of the study's own.
    out : str or path, optional
        Where to keep the cube. Running again on it resumes.
    workers, scheduler, client, progress
        As in `run`.

    Returns
    -------
    WorstCase

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. Electronic Journal of
    Statistics 11, §5.4, for optimizing over space-filling trial points.

    Examples
    --------
    >>> import lostat
    >>> study = lostat.Study(
    ...     name="unknown-spread",
    ...     region={"sd": (0.5, 2)},
    ...     generate=lambda rng, size, sd: rng.normal(0, sd, size),
    ...     truth=0,
    ...     methods={"z": lambda data: {"low": data - 1.96, "high": data + 1.96}},
    ...     vectorized=True,
    ... )
    >>> found = lostat.worst_case(study, workers=0).summary()
    >>> round(found.sd.item(), 1), round(found.worst.item(), 1)
    (2.0, 0.7)
    """
    sign = _sign(measure, lowest)
    cases = Cases(study, rng, "worst_case", sign > 0 if measure == "rejection_rate" else None)
    count = max(study.replications, _LEAST_DEFAULT) if replications is None else replications
    count = whole_number(count, "replications", 100)
    cases.check_null(by_corners=False)
    searches = [_Search(cases, case, measure, sign, count) for case in cases.all]
    with Rounds(out, Resources(workers, scheduler, client), progress, count) as rounds:
        for number in range(1 + _EXPLORING + _CHOOSING):
            wanted = [(x, *run) for x in searches for run in x.next_runs(number).items()]
            if not wanted:
                break
            jobs = cases.run(
                rounds, [(x.case, point, range(n)) for x, point, n in wanted], "search"
            )
            for (search, point, _), job in zip(wanted, jobs, strict=True):
                search.record(point, len(job.replications), rounds.read(job, measure))
        points = [search.choice() for search in searches]
        if not any(points):
            declared = declaration(measure)
            needs = f": it needs {declared.needs.words}" if declared else ""
            raise UsageError(f"{measure} has no value anywhere in the region{needs}")
        # Points may share their data, so fresh replications lie beyond every run of the search.
        start = max(n for search in searches for n in search.lengths.values())
        runs = [
            (x, at, range(start, start + count))
            for x, at in zip(cases.all, points, strict=True)
            if at
        ]
        jobs = cases.run(rounds, runs, "fresh replications")
        found = {run[0]: rounds.read(job, measure) for run, job in zip(runs, jobs, strict=True)}
        cube = rounds.finish()
    value, error, _, failed = zip(
        *(found.get(x, (np.nan, np.nan, 0, 0)) for x in cases.all), strict=True
    )
    figures = {"worst": value, "worst_mcse": error, "n_failed": failed}
    summary = cases.dataset(figures, points, measure=measure, replications=count)
    notes = [text for search in searches for text in search.notes()]
    return WorstCase(measure, cube, tuple(map(note, notes)), summary)


def _sign(measure: str, lowest: bool | None) -> int:
    """Return 1 if higher is worse, −1 if lower is, and 0 if further from zero is."""
    if lowest is not None:
        return -1 if lowest else 1
    target = declared.target if (declared := declaration(measure)) else None
    if target == "confidence" or measure == "coverage_with_failures":
        return -1
    return 0 if target == "zero" else 1


class _Search:
    """The search of one case, which chooses its next runs from the readings so far."""

    def __init__(self, cases: Cases, case: Case, measure: str, sign: int, count: int) -> None:
        self.case, self._cases, self._measure, self._sign = case, cases, measure, sign
        self._index, self._dimensions = cases.all.index(case), len(cases.region)
        self._rng = np.random.default_rng([cases.study.seed, self._dimensions])
        self._most, self._budget = count, _SEARCH_PER_VARIABLE * max(self._dimensions, 2) * count
        self.lengths: dict[Point, int] = {}
        self._readings: dict[Point, Reading] = {}
        self._fit: Smoother | None = None
        probes = sobol(self._dimensions, 2 * _CANDIDATES)
        probes = np.vstack([probes, with_faces(probes[:_CANDIDATES])])
        self._anchors = probes[self._count(probes)]

    def record(self, point: Point, length: int, reading: Reading) -> None:
        self.lengths[point], self._readings[point] = length, reading

    def next_runs(self, number: int) -> dict[Point, int]:
        """Return the points of a round, each with the length that its run is to reach."""
        if number == 0:
            points = self._first_points() if len(self._anchors) else []
            return {x: max(int(_FIRST_SHARE * self._budget / len(points)), 10) for x in points}
        if (fit := self._refit()) is None:
            return {}
        tried = self._tried()
        # Those that may be the worst, by a hopeful reading of each.
        order = np.argsort(-self._badness(fit, fit.at_cells) - 2 * fit.at_cells_sd, kind="stable")
        if number <= _EXPLORING:
            candidates = list(dict.fromkeys([*tried, *self._candidates(fit.cells.unit[order[:4]])]))
            unit = to_unit(self._cases.region, candidates)
            # The worst point of each of some surfaces drawn from the fit (Thompson sampling).
            surfaces = np.column_stack(
                [fit.latent(unit)[0], fit.draws(unit, _PICKS - 1, self._rng)]
            )
            picks = [candidates[i] for i in self._badness(fit, surfaces).argmax(axis=0)]
        else:
            picks = [tried[i] for i in order[:_PICKS]]
        step = int((1 - _FIRST_SHARE) * self._budget / ((_EXPLORING + _CHOOSING) * _PICKS))
        return {x: min(self.lengths.get(x, 0) + step * picks.count(x), self._most) for x in picks}

    def choice(self) -> Point | None:
        """Return the point tried whose smoothed figure is worst, or None."""
        if (fit := self._refit()) is None:
            return None
        return self._tried()[int(self._badness(fit, fit.at_cells).argmax())]

    def notes(self) -> list[str]:
        """Return notes on failed replications, and on a surface that fits badly."""
        name, found = self._cases.name(self.case), []
        failed = sum(reading.failed for reading in self._readings.values())
        is_lacking = self._fit is None and failed < sum(self.lengths.values())
        if failed and not is_lacking:
            others = ", or search coverage_with_failures" * (self._measure == "coverage")
            fate = (
                "count as misses" if self._measure == "coverage_with_failures" else "are left out"
            )
            found.append(
                f"{name} failed in {failed:,} of the search's {sum(self.lengths.values()):,} "
                f"replications, which {fate}; see cube.messages(){others}"
            )
        if self._fit is not None and not self._fit.fits:
            found.append(
                f"{self._measure} of {name} is not smooth over the region, so the search may have "
                "missed a narrow dip or peak; the figure holds at the point that it gives"
            )
        return found

    def _tried(self) -> list[Point]:
        """Return the points that have a finite figure."""
        return [point for point, x in self._readings.items() if math.isfinite(x.value)]

    def _refit(self) -> Smoother | None:
        """Fit a surface to the points tried so far, and return it."""
        if tried := self._tried():
            value, error, count, _ = np.array([self._readings[x] for x in tried]).T
            declared = declaration(self._measure)
            cells = Cells(to_unit(self._cases.region, tried), value, error, count)
            self._fit = smooth(cells, bool(declared and declared.is_rate))
        return self._fit

    def _badness(self, fit: Smoother, latent: FloatArray) -> FloatArray:
        """Turn fitted values into scores that are highest where the measure is worst."""
        is_signed = fit.link.inverse(-1.0) < 0
        return np.abs(latent) if self._sign == 0 and is_signed else (self._sign or 1) * latent

    def _first_points(self) -> list[Point]:
        """Return space-filling points and some corners, each moved into the allowed set."""
        corners = itertools.islice(itertools.product([0, 1], repeat=self._dimensions), 2**12)
        some = self._rng.permutation([*corners])[:_MOST_CORNERS]
        filling = sobol(
            self._dimensions, _POINTS_PER_VARIABLE * max(self._dimensions, 2), self._rng
        )
        return self._moved_into_allowed(np.vstack([filling, some]))

    def _candidates(self, leaders: FloatArray) -> list[Point]:
        """Return points all over the region, and at several distances around the leaders."""
        shape = _CANDIDATES // (2 * len(leaders)), *leaders.shape
        reach = self._rng.choice([0.02, 0.1, 0.3], (*shape[:2], 1))
        near = (leaders + reach * self._rng.normal(size=shape)).reshape(-1, self._dimensions)
        spread = with_faces(sobol(self._dimensions, _CANDIDATES // 2, self._rng))
        return self._moved_into_allowed(np.vstack([spread, np.clip(near, 0, 1)]))

    def _moved_into_allowed(self, unit: FloatArray) -> list[Point]:
        """Return these points, with excluded ones moved by bisection to the allowed set's edge."""
        is_out = ~self._count(unit)
        outside = unit[is_out]
        inside = self._anchors[spatial.KDTree(self._anchors).query(outside)[1]]
        for _ in range(_HALVINGS if is_out.any() else 0):
            middle = (inside + outside) / 2
            counts = self._count(middle)[:, None]
            inside, outside = np.where(counts, middle, inside), np.where(counts, outside, middle)
        return list(
            dict.fromkeys(from_unit(self._cases.region, np.vstack([unit[~is_out], inside])))
        )

    def _count(self, unit: FloatArray) -> np.ndarray:
        """Tell which points of the unit cube this case may search, by `where` and the null."""
        points = from_unit(self._cases.region, unit)
        return np.array([self._cases.count_at(x)[self._index] for x in points], dtype=bool)
