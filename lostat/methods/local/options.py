"""The options and steps shared by the local optimization-based interval (LOCI) and test (LOT)."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from lostat.core.arguments import FloatArray, Seed, check_choice, check_count, random_generator
from lostat.methods.local.designs import Design
from lostat.methods.local.evaluation import evaluate_all
from lostat.methods.local.importance import WeightedResamples, check_can_reweight, check_support
from lostat.methods.local.neighborhoods import Neighborhood, NeighborhoodLike
from lostat.methods.local.search import LocalMethod, Search, choose_trial_points
from lostat.methods.parametric.engine import Engine, Measure
from lostat.methods.parametric.failures import OUTSIDE
from lostat.methods.parametric.model import Model
from lostat.methods.parametric.parallel import count_workers

METHODS = ("neighborhood-bootstrap", "importance")


class ConfiguredMethod(LocalMethod):
    """A local method on a `Model`. A subclass is a frozen dataclass with these fields."""

    model: Model
    neighborhood: NeighborhoodLike | str | None
    design: Design | None
    n_resamples: int
    method: str
    refine: bool
    workers: int
    _columns: ClassVar[int]  # of a trial point's row

    def __call__(self, data: Any, *, rng: Seed = None) -> Any:
        """Apply the method to one data set."""
        # Importance sampling resamples once, which other processes could only repeat.
        threads = self.model.releases_gil or self.method == "importance"
        evaluate = partial(evaluate_all, workers=self.workers, threads=threads)
        return self.apply(data, random_generator(rng), evaluate)

    @property
    def _calibrates(self) -> bool:
        return False

    def _check_options(self) -> None:
        """Refuse any option of the wrong kind."""
        given = self.neighborhood
        usable = isinstance(given, Neighborhood) or callable(given) or self._calibrates
        if given is not None and (not usable or isinstance(given, type)):
            raise TypeError(
                "neighborhood must be FixedBox(delta), ShrinkingBox(delta), StandardErrorBox(k) "
                "or a function (theta, data) -> (low, high), or for an interval 'calibrated'; "
                f"got {given!r}"
            )
        if self.design is not None and not isinstance(self.design, Design):
            raise TypeError(
                "design must be Grid(levels), LatinHypercube(points) or Sobol(points); "
                f"got {self.design!r}"
            )
        object.__setattr__(self, "n_resamples", check_count("n_resamples", self.n_resamples))
        if check_choice("method", self.method, METHODS) == "importance":
            check_can_reweight(self.model)
        if not isinstance(self.refine, bool | np.bool_):
            raise TypeError(f"refine must be True or False; got {self.refine!r}")
        count_workers(self.workers)

    def choose(self, data: Any, rng: np.random.Generator) -> Search:
        search = self._search(Engine.read(self.model, data), rng)
        if self.method == "importance":
            check_support(search.engine(self.model), search)
        return search

    def _search(self, engine: Engine, rng: np.random.Generator) -> Search:
        """Choose the trial points for data that have been read."""
        assert not isinstance(self.neighborhood, str)
        return choose_trial_points(engine, self.neighborhood, self.design, rng)

    def evaluate(self, search: Search, start: int, stop: int) -> FloatArray:
        return self._rows_or_nan(search, search.points[start:stop])

    def _rows_or_nan(self, search: Search, points: FloatArray) -> FloatArray:
        """Return each point's row. In the default box, it is NaN where the model fails.

        A failure at the fit itself is always raised.
        """
        if not search.is_default or self.method == "importance":
            return self._rows(search, points)
        try:
            return self._rows(search, points)
        except OUTSIDE:
            if len(points) == 1 and (points == search.points[0]).all():
                raise
        if len(points) == 1:
            return np.full((1, self._columns), np.nan)
        return np.concatenate([self._rows_or_nan(search, point[None]) for point in points])

    @abstractmethod
    def _rows(self, search: Search, points: FloatArray) -> FloatArray:
        """Evaluate any points, in the design or not, on the search's random numbers."""

    def _weighted(self, search: Search, measure: Measure) -> WeightedResamples:
        """Return the resamples at the fit for importance sampling, which are drawn once."""
        if "weighted" not in search.kept:
            engine = search.engine(self.model)
            search.kept["weighted"] = WeightedResamples(engine, search, measure, self.n_resamples)
        return search.kept["weighted"]
