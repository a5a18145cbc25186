"""A study over a region, as the searches see it: its cases, and the points that count for each.

A case is one method, with one level of each factor and one estimand. Each gets its own answer.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lostat.assess.rounds import Job, Rounds, seed_from
from lostat.core.arguments import Seed
from lostat.core.errors import UsageError
from lostat.cube.format.names import coordinate
from lostat.cube.format.region import Point, from_unit, sobol
from lostat.cube.measures.datasets import free_name
from lostat.study.definition.calls import call
from lostat.study.definition.conditions import describe
from lostat.study.definition.design import is_null, is_wanted
from lostat.study.definition.outputs import OutputReader
from lostat.study.definition.scenarios import SCENARIO
from lostat.study.definition.study import Study, define

_PROBES, _LINES, _STEPS = 1024, 24, 16
_ONE_VARIABLE = (
    "Write an equality such as p0 == p1 with one variable: region={'p': (0.1, 0.9)}, a generate "
    "that gives p to both arms, and no null"
)


class Case(NamedTuple):
    """One method, in one cell of the factors, with one estimand."""

    cell: int  # among the settings of the factors
    method: str
    estimand: int


# Some replications at one point, for one case.
Run = tuple[Case, Point, range]


class Cases:
    """The cases of a study over a region.

    With `null` true or false, only the points on that side of the study's null count.
    """

    def __init__(self, study: Study, rng: Seed, purpose: str, null: bool | None) -> None:
        self.study = defined = define(study).changed(seed=None if rng is None else seed_from(rng))
        if not defined.region:
            raise UsageError(f"{purpose} needs a study with a region, as in region={{'p': (0, 1)}}")
        self.region, self.names = defined.region, [x.name for x in defined.region]
        self._null = None if defined.null is None else null
        self._factors = {name: x for name, x in defined.factors.items() if name != SCENARIO}
        crossed = itertools.product(*(x.levels for x in self._factors.values()))
        self._labels = [dict(zip(self._factors, labels, strict=True)) for labels in crossed]
        first = {SCENARIO: next(iter(defined.factors[SCENARIO].levels))}
        self._settings = [defined.settings(first | labels) for labels in self._labels]
        self._reader = OutputReader(defined.estimands, (), defined.confidence_level)
        self._width = len(defined.estimands or ["one"])
        each = itertools.product(range(len(self._labels)), defined.methods, range(self._width))
        self.all = [Case(*x) for x in each]
        self._counted: dict[Point, np.ndarray] = {}

    def alpha(self, case: Case) -> float:
        return self.study.significance_level(self._settings[case.cell])

    def confidence_level(self, case: Case) -> float:
        return float(self._settings[case.cell]["confidence_level"])

    def count_at(self, point: Point) -> np.ndarray:
        """Tell, by case, whether `where` keeps a point and it is on the chosen side of the null."""
        if point not in self._counted:
            found = np.ones((len(self._labels), len(self.study.methods), self._width), dtype=bool)
            for cell in range(len(found)):
                if self.study.where is not None:
                    found[cell] = self._ask("where", self._wanted, cell, point)
                if self._null is not None and found[cell].any():
                    found[cell] &= self._ask("null", self._is_null, cell, point) == self._null
            self._counted[point] = found.ravel()
        return self._counted[point]

    def truth_at(self, point: Point) -> np.ndarray:
        """Return the truth by case."""
        truths = [self._ask("truth", self._truth, cell, point) for cell in range(len(self._labels))]
        return np.array([np.resize(truths[x.cell], self._width)[x.estimand] for x in self.all])

    def lines(self) -> list[list[Point]]:
        """Return lines of points across the region, along each variable. Some lie on its faces."""
        dimensions, found = len(self.region), []
        starts = np.rint(with_faces(sobol(dimensions, _LINES)) * _STEPS) / _STEPS
        for start, axis in itertools.product(starts, range(dimensions)):
            line = np.tile(start, (_STEPS + 1, 1))
            line[:, axis] = np.linspace(0, 1, _STEPS + 1)
            found.append(tuple(from_unit(self.region, line)))
        return [list(line) for line in dict.fromkeys(found)]

    def check_null(self, by_corners: bool) -> None:
        """Refuse a null that has no volume.

        With `by_corners`, also refuse one that can enter a box without holding any of its corners.
        """
        inner = from_unit(self.region, sobol(len(self.region), _PROBES))
        has_room = any(self.count_at(point).any() for point in inner)
        if has_room and not by_corners:
            return
        along = np.array([[*map(self.count_at, line)] for line in self.lines()])
        is_enclosed = (along.any(axis=1) & ~along[:, 0] & ~along[:, -1]).any()
        if not has_room and (is_enclosed or not along.any()):
            if self._null is None:
                raise UsageError("where leaves out every point of the region")
            side = "meets" if self._null else "lies outside"
            raise UsageError(f"no point of the region {side} the null. {_ONE_VARIABLE}")
        # Between two points outside the null, no point of a line may lie in it.
        before, after = (np.logical_or.accumulate(~x, axis=1) for x in (along, along[:, ::-1]))
        if (along & before & after[:, ::-1]).any():
            raise UsageError(
                "null is not monotone in each variable, so a tile's corners do not tell whether it "
                "touches the null. Make the null's own range the region, or certify it in parts"
            )

    def run(self, rounds: Rounds, runs: Sequence[Run], title: str) -> list[Job]:
        """Simulate one round, and return a job for each run."""
        points = list(dict.fromkeys(point for _, point, _ in runs))
        study = self.study.at_points([dict(zip(self.names, x, strict=True)) for x in points])
        rows = dict(zip(points, study.factors[SCENARIO].levels, strict=True))
        jobs = [
            Job(
                {SCENARIO: rows[point]} | self._labels[x.cell],
                x.method,
                part,
                self.alpha(x),
                self.study.estimands[x.estimand] if self.study.estimands else None,
            )
            for x, point, part in runs
        ]
        rounds.run(study, jobs, title)
        return jobs

    def name(self, case: Case) -> str:
        """Name a case in a note."""
        labels = dict(self._labels[case.cell])
        if self.study.estimands:
            labels["estimand"] = self.study.estimands[case.estimand]
        place = ", ".join(f"{name}={label}" for name, label in labels.items())
        return repr(case.method) + f" at {place}" * bool(place)

    def dataset(
        self,
        figures: Mapping[str, Iterable[Any]],
        points: Sequence[Point | None],
        **attributes: Any,
    ) -> xr.Dataset:
        """Return a Dataset of these figures and of each point's variables, all listed by case."""
        coords = {x.name: coordinate(x.kind, list(x.levels)) for x in self._factors.values()}
        coords["method"] = coordinate("str", list(self.study.methods))
        if (estimands := self.study.estimand_levels) is not None:
            coords["estimand"] = coordinate(estimands.kind, list(estimands.levels))
        found = {free_name(name, coords): list(values) for name, values in figures.items()}
        for j, name in enumerate(self.names):
            found[free_name(name, found)] = [np.nan if x is None else x[j] for x in points]
        shape = [len(levels) for levels in coords.values()]
        variables = {name: (list(coords), np.reshape(x, shape)) for name, x in found.items()}
        return xr.Dataset(variables, coords, {"study": self.study.name} | attributes)

    def _ask(self, what: str, question: Callable[[Any], Any], cell: int, point: Point) -> Any:
        """Evaluate `where`, `null` or `truth` at a point, and name the point if that fails."""
        at = dict(zip(self.names, point, strict=True))
        try:
            return question(self._settings[cell] | at)
        except Exception as error:
            place = ", ".join(f"{name}={x}" for name, x in (self._labels[cell] | at).items())
            raise UsageError(f"{what} fails at {place}: {describe(error)}") from error

    def _wanted(self, settings: dict[str, Any]) -> list[list[bool]]:
        """Tell, by method, whether `where` keeps these settings."""
        return [[is_wanted(self.study, settings, method)] for method in self.study.methods]

    def _is_null(self, settings: dict[str, Any]) -> Any:
        return is_null(self.study, self._reader, settings)

    def _truth(self, settings: dict[str, Any]) -> Any:
        study = self.study
        return self._reader.truth(call(study.inputs["truth"], study.input_needs["truth"], settings))


def with_faces(unit: np.ndarray) -> np.ndarray:
    """Stretch points of the unit cube, so that many lie in its faces, edges and corners."""
    return np.clip(1.5 * unit - 0.25, 0, 1)
