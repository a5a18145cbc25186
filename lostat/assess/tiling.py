"""Cutting a region into tiles, and choosing each one's replications, from pilot runs.

One tile that is too large or too brief sets the whole bound, so every pilot is read
pessimistically. Rates are compared as angles, 2 asin √rate, whose error is 1/√n at any rate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from lostat.assess.tilt import Law, allowed, divergence, upper_limit
from lostat.core.arguments import FloatArray
from lostat.cube.format.region import Point

_FIRST_TILES, _MOST_TILES, _MOST_ROUNDS = 64, 20_000, 60
_FIRST_WIDTH, _LEAST_WIDTH = 1.0, 1e-3  # in standard errors
_PILOT_SHARE = 0.45  # of the budget
_FINAL_PER_PILOT = 2
# The number of tiles that may be expected to prove worse than their pessimistic reading: while the
# pilots go on, and in the fresh run, where caution costs less.
_STRAY_IN_PILOTS, _STRAY_AT_LAST = 1.5, 0.06


class Tile(NamedTuple):
    """A box, and the point in it that is simulated."""

    low: Point
    high: Point
    centre: Point


class Counts(NamedTuple):
    """The events in a tile's run, for each case."""

    hits: FloatArray  # of the event that stands for the whole tile
    halves: FloatArray  # of the event at the centre, in the even and in the odd replications


class Pilot(Protocol):
    """What the tiling needs of a study. A case is a method, with any factors and estimand."""

    def touches(self, tile: Tile) -> np.ndarray:
        """Tell, by case, whether any of the tile lies in the null."""

    def contains(self, point: Point) -> np.ndarray:
        """Tell, by case, whether a point lies in the null."""

    def count(self, runs: dict[Tile, range]) -> list[Counts]:
        """Simulate. A case that has no such event gets NaN."""


@dataclass(frozen=True)
class Goal:
    """How tight the bound should be, and the budget of replications for it."""

    within: float  # times the worst rate
    least_rate: FloatArray  # by case; a smaller worst rate is not worth a closer bound
    confidence: float
    budget: int
    unit: int  # replications come in multiples of this


class Tiling(NamedTuple):
    """Each tile's fresh replications, and by case the pilots' worst rate."""

    runs: dict[Tile, range]
    worst: FloatArray
    is_cut_short: bool


def tile_of(laws: Sequence[Law], low: Point, high: Point) -> Tile:
    """Return the tile between two corners.

    Its centre is rounded, for a short label. The bound holds from any point.
    """
    centre = []
    for law, a, b in zip(laws, low, high, strict=True):
        middle = law.middle(a, b)
        centre.append(round(middle, 3 - math.floor(math.log10(min(middle - a, b - middle)))))
    return Tile(low, high, tuple(centre))


def divergences(laws: Sequence[Law], tiles: Sequence[Tile]) -> FloatArray:
    """Return the tilt bound's divergence D for each tile, with the shape (tiles, 1, q)."""
    low, high, centre = np.moveaxis(np.array(tiles), 1, 0)
    return divergence(laws, centre, low, high)[:, None]


def lay_tiles(laws: Sequence[Law], whole: Tile, pilot: Pilot, goal: Goal) -> Tiling:
    """Split tiles and lengthen their pilots until a fresh run of each would meet the aim."""
    wanted = dict.fromkeys(_first_tiles(laws, whole, pilot, goal), goal.unit)
    lengths: dict[Tile, int] = {}
    counts: dict[Tile, Counts] = {}
    spent = 0
    for _ in range(_MOST_ROUNDS):
        runs = {tile: range(n) for tile, n in wanted.items() if n > lengths.get(tile, 0)}
        cost = sum(len(run) - lengths.get(tile, 0) for tile, run in runs.items())
        is_dear = spent + cost > _PILOT_SHARE * goal.budget or len(counts) + len(runs) > _MOST_TILES
        if not runs or (lengths and is_dear):
            break
        counts |= zip(runs, pilot.count(runs), strict=True)
        lengths, spent = wanted, spent + cost
        outlook = _Outlook(laws, lengths, counts, pilot, goal)
        wanted = dict(outlook.next_pilots())
    aim, final = outlook.aim, outlook.final_lengths(outlook.aim)
    while final.sum() > goal.budget - spent and (aim < 1).any():
        aim = np.minimum(1.03 * aim, 1)
        final = outlook.final_lengths(aim)
    fresh = {
        x: range(n, n + int(more)) for (x, n), more in zip(lengths.items(), final, strict=True)
    }
    return Tiling(fresh, outlook.worst, bool(runs) or aim is not outlook.aim)


def _first_tiles(laws: Sequence[Law], whole: Tile, pilot: Pilot, goal: Goal) -> list[Tile]:
    """Halve the whole region until its tiles are narrow enough for the first pilots."""
    tiles, most = [whole], min(_FIRST_TILES, _PILOT_SHARE * goal.budget / goal.unit)
    while 2 * len(tiles) <= most and any(max(_widths(laws, x)) > _FIRST_WIDTH for x in tiles):
        tiles = [half for tile in tiles for half in _halves(laws, tile, pilot)]
    return tiles


def _widths(laws: Sequence[Law], tile: Tile) -> list[float]:
    """Return the sides of a tile, in standard errors."""
    # Rounded, so that a square is cut the same way whatever its last digits.
    return [round(law.width(a, b), 7) for law, a, b in zip(laws, tile.low, tile.high, strict=True)]


def _halves(laws: Sequence[Law], tile: Tile, pilot: Pilot) -> list[Tile]:
    """Cut a tile across its widest side, and return the halves that touch the null."""
    j = int(np.argmax(_widths(laws, tile)))
    low, high = ((*end[:j], tile.centre[j], *end[j + 1 :]) for end in (tile.low, tile.high))
    halves = tile_of(laws, tile.low, high), tile_of(laws, low, tile.high)
    return [half for half in halves if pilot.touches(half).any()]


def _angle(rate: FloatArray) -> FloatArray:
    """Return a rate on the arcsine scale, on which its error is 1/√n."""
    return 2 * np.arcsin(np.sqrt(np.clip(rate, 0, 1)))


class _Outlook:
    """Predicts from the pilots which tiles to split, and how many replications each one needs.

    Its arrays are by tile and case.
    """

    def __init__(
        self,
        laws: Sequence[Law],
        lengths: dict[Tile, int],
        counts: dict[Tile, Counts],
        pilot: Pilot,
        goal: Goal,
    ) -> None:
        self._laws, self._pilot, self._goal, self._tiles = laws, pilot, goal, list(lengths)
        self._n = n = np.array([*lengths.values()])[:, None]
        hits, halves = (np.array(x) for x in zip(*map(counts.get, lengths), strict=True))
        self._counted = np.array([*map(pilot.touches, lengths)]) & ~np.isnan(hits)
        inside = np.array([pilot.contains(tile.centre) for tile in lengths]) & self._counted
        self._hits, at_centre = np.nan_to_num(hits), np.nan_to_num(halves.sum(axis=-1))
        found = [_worst(halves[x, j], n[x, 0]) for j, x in enumerate(inside.T)]
        self.worst, error = np.transpose(found)
        worst = np.fmax(self.worst - error, goal.least_rate)
        self.aim = np.minimum(goal.within * worst, 1)
        self._divergences = divergences(laws, self._tiles)
        self._z = -special.ndtri(min(_STRAY_IN_PILOTS / len(lengths), 0.01))
        # With d variables, tiles of width w number about w^-d, and each needs (slack − w)^-2
        # replications. The product is least where the width takes d/(d + 2) of the slack.
        self._share = max(len(laws), 2) / (max(len(laws), 2) + 2)
        hopeful = np.maximum(_angle(at_centre / n) - 1 / np.sqrt(n), 0)
        self._slack = _angle(self.aim) - np.where(inside, np.fmin(hopeful, _angle(worst)), hopeful)
        self._blur = _angle(self._hits / n) - _angle(at_centre / n)  # from a truth that moves
        gap = (1 - self._share) * (_angle(self.aim) - _angle(worst))[self.aim < 1].min(initial=1)
        reach = self._z * math.sqrt(1 + _FINAL_PER_PILOT) + special.ndtri(goal.confidence)
        longest = max(min((reach / gap) ** 2, goal.budget / 20), _FINAL_PER_PILOT * goal.unit)
        steps = np.sqrt(2) ** np.arange(math.ceil(2 * math.log2(longest / goal.unit)) + 1)
        self._ladder = goal.unit * np.unique(np.rint(steps)).astype(int)

    def final_lengths(self, aim: FloatArray) -> np.ndarray:
        """Return, by tile, the fewest fresh replications that should meet an aim, or the most."""
        z = -special.ndtri(min(_STRAY_AT_LAST / len(self._tiles), 0.002))
        needed = self._needed(self._n, aim, z).max(axis=1)
        return np.minimum(needed, self._ladder[-1]).astype(int)

    def next_pilots(self) -> Iterator[tuple[Tile, int]]:
        """Yield the tiles of the next round, and the length of each one's pilot."""
        is_open = self._needed(self._n, self.aim, self._z) > _FINAL_PER_PILOT * self._n
        longest = self._ladder[-1] // (_FINAL_PER_PILOT * self._goal.unit) * self._goal.unit
        doubled = self._needed(2 * self._n, self.aim, self._z) <= 2 * _FINAL_PER_PILOT * self._n
        for i, tile in enumerate(self._tiles):
            n = int(self._n[i, 0])
            # Where a longer pilot is not to be had, a narrower tile is the one remedy left.
            share = self._share if n < longest else self._share / 2
            if not is_open[i].any():
                yield tile, n
            elif (parts := self._split(tile, i, is_open[i], share, len(self._laws))) != [tile]:
                yield from (
                    (x, max(n // (2 * self._goal.unit), 1) * self._goal.unit) for x in parts
                )
            else:
                yield tile, max(min(n * (2 if doubled[i].all() else 3), int(longest)), n)

    def _split(self, tile: Tile, i: int, cases: np.ndarray, share: float, times: int) -> list[Tile]:
        """Halve `tile`, a part of tile i, up to `times` times, while it is too wide for the aim."""
        room = allowed(self.aim, divergences(self._laws, [tile])[0])
        taken = _angle(self.aim) - _angle(room) + self._blur[i] * (tile is self._tiles[i])
        is_wide = (taken > share * self._slack[i]) & cases & self._pilot.touches(tile)
        if not times or not is_wide.any() or max(_widths(self._laws, tile)) < _LEAST_WIDTH:
            return [tile]
        halves = _halves(self._laws, tile, self._pilot)
        return [x for half in halves for x in self._split(half, i, cases, share, times - 1)]

    def _needed(self, pilot_length: np.ndarray, aim: FloatArray, z: float) -> FloatArray:
        """Return, by tile and case, the fresh replications to meet `aim`; infinity if too many."""
        rate = (self._hits / self._n + 0.5 / pilot_length)[..., None]
        angle = _angle(rate) + z * np.sqrt(1 / pilot_length[..., None] + 1 / self._ladder)
        hits = self._ladder * np.sin(np.minimum(angle, np.pi) / 2) ** 2
        limit = upper_limit(hits, self._ladder, self._goal.confidence)
        enough = (limit <= allowed(aim, self._divergences)[..., None]) | ~self._counted[..., None]
        return np.asarray(np.where(enough, self._ladder, np.inf).min(axis=-1))


def _worst(halves: FloatArray, lengths: np.ndarray) -> tuple[float, float]:
    """Estimate the highest rate, and its error, without the bias of a maximum.

    One half of the replications ranks the tiles, and the other measures the first few together.
    """
    if not len(lengths):
        return math.nan, math.nan
    n, found = lengths / 2, []
    for ranking, measuring in (halves.T, halves.T[::-1]):
        order = np.argsort(-(_angle(ranking / n) - 2 / np.sqrt(n)), kind="stable")
        sizes = np.minimum(4 ** np.arange(4), len(order)) - 1
        hits, trials = measuring[order].cumsum()[sizes], n[order].cumsum()[sizes]
        best = np.argmax(_angle(hits / trials) - 2 / np.sqrt(trials))
        found.append((hits[best] / trials[best], trials[best]))
    rate, trials = np.mean(found, axis=0)
    return rate, math.sqrt(rate * (1 - rate) / (2 * trials))
