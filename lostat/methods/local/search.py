"""What the local methods share: their three steps, and the choice of trial points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, Seed
from lostat.core.notes import note
from lostat.methods.local.designs import Design, LatinHypercube
from lostat.methods.local.neighborhoods import (
    Box,
    NeighborhoodLike,
    StandardErrorBox,
    box_around,
)
from lostat.methods.parametric.model import Model
from lostat.methods.parametric.space import Edges

_DEFAULT_NEIGHBORHOOD = StandardErrorBox()
_DEFAULT_DESIGN = LatinHypercube(30)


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
    # What evaluating has computed and can use again. It is large, so it is never pickled.
    kept: list[Any] = field(default_factory=list, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"kept": []}

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def edges(self, model: Model, refined: bool) -> Edges:
        return Edges(self.points, self.box, model._bounds(self.data), refined)


class LocalMethod(ABC):
    """A method in three steps: choose the trial points, evaluate any range of them, reduce.

    The study runner takes the steps itself to spread one replication over several workers. So
    `evaluate` must give a point the same row whichever range it comes in.
    """

    def __call__(self, data: Any, *, rng: Seed = None) -> Any:
        """Apply the method to one data set."""
        search = self.choose(data, np.random.default_rng(rng))
        return self.reduce(search, self.evaluate(search, 0, len(search.points)))

    def in_study(self, confidence_level: float) -> "LocalMethod":
        """Return the method as a study at this nominal level runs it."""
        return self

    @abstractmethod
    def choose(self, data: Any, rng: np.random.Generator) -> Search: ...

    @abstractmethod
    def evaluate(self, search: Search, start: int, stop: int) -> FloatArray: ...

    @abstractmethod
    def reduce(self, search: Search, rows: FloatArray) -> Any: ...


def draw_seed(rng: np.random.Generator) -> int:
    """Draw the seed of the resamples. It comes first, so the bootstrap shares point 0's."""
    return int(rng.integers(2**63))


def choose_trial_points(
    data: Any,
    model: Model,
    neighborhood: NeighborhoodLike | None,
    design: Design | None,
    rng: np.random.Generator,
) -> Search:
    """Fit the data and lay the design in the neighborhood of the fit."""
    if neighborhood is None:
        neighborhood = model._neighborhood or _DEFAULT_NEIGHBORHOOD
    seed = draw_seed(rng)
    data = model._read_data(data)
    theta = model._observe(data)
    low, high = box = box_around(theta, neighborhood, data, model, rng)
    others = model._trial_points(theta, box, design or model._design or _DEFAULT_DESIGN, data, rng)
    # The centre of an odd grid is the estimate again, up to rounding.
    others = others[(np.abs(others - theta) > 1e-9 * (high - low)).any(axis=1)]
    notes = fit_notes(model, data, theta)
    if not len(others) and not model._needs_no_search(theta, neighborhood):
        notes += (
            note(
                "the neighborhood holds no trial point but the estimate, so this is the plain "
                "bootstrap; the sample may be degenerate"
            ),
        )
    return Search(data, np.concatenate([theta[None], others]), box, seed, notes)


def fit_notes(model: Model, data: Any, theta: FloatArray) -> tuple[str, ...]:
    """Warn of what the model has to say about its fit."""
    return tuple(map(note, model._fit_notes(data, theta)))
