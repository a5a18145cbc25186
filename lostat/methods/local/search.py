"""What the local methods share: their three steps, and the choice of trial points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from lostat.core.arguments import FloatArray, Seed, random_generator
from lostat.core.notes import note
from lostat.methods.local.default_search import DefaultSearch, fixed_stream
from lostat.methods.local.designs import Design, LatinHypercube
from lostat.methods.local.edges import Edges
from lostat.methods.local.neighborhoods import NeighborhoodLike, box_around
from lostat.methods.local.trust import USE_INVERSION
from lostat.methods.parametric.engine import Engine, draw_seed
from lostat.methods.parametric.failures import are_finite
from lostat.methods.parametric.model import Model
from lostat.methods.parametric.space import Box

DEFAULT_DESIGN = LatinHypercube(30)
# The best value of a random design varies over seeds by about this share of the gaps between the
# best values: 0.3 with one parameter, and more with several.
_GAP_SHARE = 0.45


@dataclass(frozen=True)
class Search:
    """The trial points of one call. Point 0 is the fitted theta."""

    data: Any
    points: FloatArray
    box: Box
    seed: int  # every trial point's resamples start from it
    notes: tuple[str, ...]
    statistic: float = np.nan  # a test's, on the observed data
    calibration: Any = None  # how the neighborhood was chosen, if it was
    is_default: bool = False  # the box is our own choice, so the model may fail in parts of it
    box_error: float = 0.0  # the share by which the box varies over seeds
    is_random: bool = False  # whether the points within it do
    # What has been computed and can be used again. It is large, so it is never pickled.
    kept: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"kept": {}}

    def rng(self) -> np.random.Generator:
        """Return a new generator in the state from which every trial point's resamples start."""
        return np.random.default_rng(self.seed)

    def engine(self, model: Model) -> Engine:
        """Return the model bound to the data, which is made once in each process."""
        if "engine" not in self.kept:
            self.kept["engine"] = Engine(model, self.data)
        return self.kept["engine"]

    def edges(self, model: Model, refined: bool) -> Edges:
        """Return the `Edges`, which tell whether a trial point lies at a side of the box."""
        return Edges(self.points, self.box, self.engine(model).bounds, refined)

    def design_error(self, values: FloatArray, refined: bool) -> float:
        """Return the Monte Carlo error that a random box and design add to ``values.max()``."""
        if not (self.box_error or self.is_random) or not are_finite(values):
            return 0.0
        best = sorted(values.tolist(), reverse=True)[:3]
        gap = (best[0] - best[-1]) / 2 if self.is_random and not refined else 0.0
        return math.hypot(self.box_error * (best[0] - values.item(0)), _GAP_SHARE * gap)


class LocalMethod(ABC):
    """A method in three steps: choose the trial points, evaluate any range of them, reduce.

    The study runner may spread the second step over several workers, so `evaluate`
    must give a point the same row whichever range it comes in.
    """

    def __call__(self, data: Any, *, rng: Seed = None) -> Any:
        """Apply the method to one data set."""
        return self.apply(data, random_generator(rng), every_point)

    def apply(self, data: Any, rng: np.random.Generator, evaluate: "Evaluate") -> Any:
        """Choose, evaluate and reduce, with `evaluate` finding the rows of all trial points."""
        search = self.choose(data, rng)
        return self.reduce(search, evaluate(self, search))

    def in_study(self, confidence_level: float) -> "LocalMethod":
        """Return the method to run in a study with this confidence level."""
        return self

    @abstractmethod
    def choose(self, data: Any, rng: np.random.Generator) -> Search:
        """Fit the data, and choose the trial points."""

    @abstractmethod
    def evaluate(self, search: Search, start: int, stop: int) -> FloatArray:
        """Return a row of numbers for each trial point from `start` to `stop`."""

    @abstractmethod
    def reduce(self, search: Search, rows: FloatArray) -> Any:
        """Return the result, from the rows of all the trial points."""


Evaluate: TypeAlias = Callable[[LocalMethod, Search], FloatArray]


def every_point(method: LocalMethod, search: Search) -> FloatArray:
    """Evaluate all the trial points in this thread."""
    return method.evaluate(search, 0, len(search.points))


def choose_trial_points(
    engine: Engine,
    neighborhood: NeighborhoodLike | None,
    design: Design | None,
    rng: np.random.Generator,
    level: float | None = None,
) -> Search:
    """Return a `Search` whose trial points are the fit and a design in its neighborhood.

    `level` is an interval's confidence level, and None for a test.
    """
    model, seed, theta = engine.model, draw_seed(rng), engine.theta
    neighborhood = model.default_neighborhood if neighborhood is None else neighborhood
    design = design or model.default_design
    notes, is_random = engine.fit_notes(), (design or DEFAULT_DESIGN).is_random
    if neighborhood is not None:
        box = box_around(engine, neighborhood, rng)
        others = engine.trial_points(box, design or DEFAULT_DESIGN, rng)
    else:
        default = DefaultSearch(engine)
        box, is_random = default.box, is_random and design is not None
        others = engine.trial_points(
            box, design or DEFAULT_DESIGN, rng if design else fixed_stream()
        )
        if level is not None and design is None:
            others = np.concatenate([others, default.likely_extremes(level)])
        if default.is_cut_short:
            advice = "" if level is None else f"; {USE_INVERSION}"
            notes += (note(f"the data allow values far beyond the neighborhood{advice}"),)
    others = apart_from(theta, others, box)
    if not len(others) and not model.needs_no_search(theta):
        notes += (
            note(
                "the neighborhood holds no trial point but the estimate, so this is the plain "
                "bootstrap; the sample may be degenerate"
            ),
        )
    return Search(
        engine.data,
        np.concatenate([theta[None], others]),
        box,
        seed,
        notes,
        is_default=neighborhood is None,
        box_error=getattr(neighborhood, "relative_error", 0.0),
        is_random=is_random,
        kept={"engine": engine},
    )


def apart_from(theta: FloatArray, points: FloatArray, box: Box) -> FloatArray:
    """Leave out the points that are theta up to rounding, as the centre of an odd grid is."""
    return points[(np.abs(points - theta) > 1e-9 * (box[1] - box[0])).any(axis=1)]


def drop_failed(search: Search, rows: FloatArray) -> tuple[Search, FloatArray]:
    """Return the search and the rows without the failed (NaN) trial points, adding a note."""
    failed = np.isnan(rows[:, 0])
    if not failed.any():
        return search, rows
    text = "the model fails at some trial points, which were left out; should it have bounds?"
    notes = (*search.notes, note(text))
    return replace(search, points=search.points[~failed], notes=notes), rows[~failed]
