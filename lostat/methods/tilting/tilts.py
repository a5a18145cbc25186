"""The least favourable family through a sample: a reweighting for each value of the statistic."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lostat.core.arguments import FloatArray
from lostat.methods.tilting.influence import Functional

_STEPS = 16


class _Node(NamedTuple):
    """A point of the path: the statistic's value, and the log weights that give it."""

    value: float
    log_weights: FloatArray


class Tilts:
    """A path of weights from equal ones, along which the statistic changes fastest.

    Each step tilts the weights along the influence function at the current ones, so the
    statistic keeps rising where a fixed direction would turn back, as it does for a variance.
    """

    def __init__(self, functional: Functional) -> None:
        self.functional = functional
        center = _Node(functional.estimate, np.zeros(functional.n))
        self._nodes = [*self._path(center, -1)[::-1], center, *self._path(center, 1)]
        self._values = np.array([node.value for node in self._nodes])
        self.bounds = self._nodes[0].value, self._nodes[-1].value
        # In this order a small change of the tilt changes each draw to a row of like influence.
        self._order = np.argsort(functional.own_influence, kind="stable")

    def _path(self, node: _Node, sign: int) -> list[_Node]:
        """Return the nodes along which ``sign * statistic`` rises, in steps that grow."""
        functional, path, length = self.functional, [], 0.5
        for _ in range(_STEPS):
            weights = _normalized(node.log_weights)
            influence = functional.steepest(weights, node.value) / functional.standard_error
            spread = math.sqrt(functional.n * (weights @ influence**2))
            if not 0 < spread < math.inf or weights.max() > 0.99:
                break
            move = sign * length * influence / spread
            move /= max(1.0, move.max() / 1.5)  # a row of little weight may have a vast influence
            for shrink in (1, 4, 16):
                moved = node.log_weights + move / shrink
                value = functional.value(_normalized(moved))
                if 0 < sign * (value - node.value) < math.inf:
                    break
            else:
                break
            path.append(node := _Node(value, moved))
            length *= 1.25 / shrink
        return path

    def weights(self, value: float) -> FloatArray:
        """Return the tilt at which the statistic is `value`."""
        low, high = self.bounds
        slack = 1e-9 * (high - low)
        if not low - slack <= value <= high + slack:
            raise ValueError(
                f"tilts of this sample give the statistic values from {low:g} to {high:g} only; "
                f"got {value:g}"
            )
        value = min(max(value, low), high)
        after = int(np.searchsorted(self._values, value))
        if value == self._values[after]:
            return _normalized(self._nodes[after].log_weights)
        first, last = self._nodes[after - 1].log_weights, self._nodes[after].log_weights

        def between(share: float) -> FloatArray:
            return _normalized((1 - share) * first + share * last)

        return between(
            optimize.brentq(lambda s: self.functional.value(between(s)) - value, 0, 1, xtol=1e-9)
        )

    def draw(self, value: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Return row numbers, drawn with the weights of a tilt."""
        edges = np.cumsum(self.weights(value)[self._order])[:-1]
        return self._order[np.searchsorted(edges, rng.random(shape), side="right")]


def _normalized(log_weights: FloatArray) -> FloatArray:
    """Turn log weights into weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())
