"""The null distribution of the likelihood ratio's signed root, by simulation.

A trial point is a θ at which data sets are simulated. A held fit has the target fixed at a value.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.families.base import Family
from lostat.methods.families.draws import SobolNumbers
from lostat.methods.inversion.route import Request
from lostat.methods.likelihood.base import Target
from lostat.methods.likelihood.fits import Starts, signed_roots
from lostat.methods.likelihood.logs import alike
from lostat.methods.numerics.constraint import Constraint
from lostat.methods.numerics.differences import Rows

# Roots this near are tied. Equal counts give equal roots, but their searches stop a little apart.
TIE = 1e-3
_PILOT = 250
_SOBOL_BLOCKS = 3  # the fewest that are compared
# A stream of random numbers serves at most this many resamples, so that workers can share a trial
# point. A stack's fixed costs make that many more where it is fitted at once.
_QUICK_CHUNK, _SLOW_CHUNK, _MOST_CHUNKS, _MOST_NUMBERS = 900, 125, 16, 2**22


@dataclass(frozen=True)
class RootSampler:
    """Simulates one chunk of resamples. It is what workers receive.

    `constraint`, `columns` and `box` are the observed data's, whose scales serve the resamples too.
    """

    family: Family
    data: Any
    target: Target
    constraint: Constraint
    columns: Rows | None
    box: FloatArray
    request: Request

    def __call__(
        self, theta: FloatArray, value: float, starts: Starts, first: int, size: int
    ) -> FloatArray | Exception:
        """Return a row for each resample from `first` on: its root, then its held fit's θ.

        If simulating at θ raises an arithmetic error or a ValueError, that error is returned.
        """
        rows, own = np.arange(size), self.constraint
        with np.errstate(all="ignore"):
            try:
                stack = self.family.simulate(theta.copy(), self.data, self.stream(first), size)
                likelihood = self.family.likelihood(stack, self.target)
            except (ArithmeticError, ValueError) as error:  # there is no such law
                error.add_note(f"while resampling at theta = {theta}")
                return error
            likelihood = alike(likelihood, self.columns, self.box)
            function = partial(likelihood.targets, self.target)
            wanted = np.full(size, value)
            constraint = Constraint(function, rows, wanted, own.normal, own.centre, own.spread)
            roots, held = signed_roots(likelihood, constraint, starts)
            return np.column_stack([roots, likelihood.thetas(held.points, rows)])

    def stream(self, first: int) -> Any:
        """Return the random numbers of a chunk, which are the same at every trial point."""
        rng = np.random.default_rng([self.request.seed, first])
        is_sobol = self.request.sampling == "sobol"
        return SobolNumbers(self.request.seed, first, rng) if is_sobol else rng


def chunks(family: Family, data: Any, first: int, last: int) -> list[tuple[int, int]]:
    """Return the first resample and the size of each chunk in a range."""
    most = _QUICK_CHUNK if family.is_quick else _SLOW_CHUNK
    most = max(most, (last - first) // _MOST_CHUNKS + 1)
    if isinstance(data, np.ndarray):
        most = min(most, max(_MOST_NUMBERS // (data.size or 1), 1))
    cuts = np.linspace(first, last, -((first - last) // most) + 1).astype(int).tolist()
    return [(start, stop - start) for start, stop in pairwise(cuts)]


def pilot_size(count: int, tail: float) -> int:
    """Return how many resamples a trial point gets until it proves to be near a limit."""
    size = max(_PILOT, round(5 / tail))
    return size if 2 * size <= count else count


def quantile_error(count: int, tail: float) -> float:
    """Return the Monte Carlo error of a normal law's quantile."""
    density = np.exp(-(special.ndtri(tail) ** 2) / 2) / np.sqrt(2 * np.pi)
    return float(np.sqrt(tail * (1 - tail) / count) / density)


@dataclass
class RootLaw:
    """The simulated roots at one θ so far, with their `held` fits. Failed fits are left out."""

    theta: FloatArray
    starts: Starts
    drawn: int = 0
    roots: FloatArray = field(default_factory=lambda: np.empty(0))
    held: list[FloatArray] = field(default_factory=list)
    error: Exception | None = None

    def add(self, rows: FloatArray | Exception, size: int) -> None:
        """Add a chunk of `size` resamples, or record the error that it raised."""
        self.drawn += size
        if isinstance(rows, Exception):
            self.error = rows
            return
        rows = rows[~np.isnan(rows[:, 0])]
        self.roots = np.append(self.roots, rows[:, 0])
        self.held.append(rows[:, 1:])

    @property
    def has_failed(self) -> bool:
        """Whether fewer than half of the resamples could be fitted."""
        return 2 * len(self.roots) < self.drawn

    def pvalue(self, observed: float, side: int) -> float:
        """Return (k + 1)/(M + 1), if k roots are at least as high as the data's; for −1, as low."""
        reached = np.count_nonzero(side * self.roots >= side * observed - TIE)
        return (int(reached) + 1) / (len(self.roots) + 1)

    def excess(self, observed: float, side: int, tail: float) -> float:
        """Return how far the observed root is beyond the cut-off: positive if the test rejects."""
        count = len(self.roots)
        rejecting = int(tail * (count + 1) * (1 + 1e-12))  # how many ranks reject
        ties = np.count_nonzero(np.abs(self.roots - observed) <= TIE)
        if ties > 1 + count / 500 or not rejecting:
            # The cut-off of a discrete law may be the data's own root, so the p-value must tell.
            pvalue = min(self.pvalue(observed, side), 1 - 0.5 / count)
            return float(special.ndtri((rejecting + 0.5) / (count + 1)) - special.ndtri(pvalue))
        cut_off = np.partition(side * self.roots, count - rejecting)[count - rejecting]
        return float(side * observed - cut_off - TIE)

    def cut_off_error(self, side: int, tail: float) -> float:
        """Return the Monte Carlo error of the cut-off, from the spread of the roots around it."""
        shares = np.array([max(tail / 3, 1 / len(self.roots)), min(3 * tail, 0.5 + tail / 2)])
        rise = np.diff(np.quantile(side * self.roots, 1 - shares) * -1) / np.diff(
            special.ndtri(shares)
        )
        is_discrete = len(np.unique(self.roots.round(3))) < min(len(self.roots), 2000) / 4
        return quantile_error(len(self.roots), tail) * (1.0 if is_discrete else float(rise[0]))

    def sobol_gain(self, side: int, tail: float) -> float:
        """Return the factor by which Sobol resamples cut the Monte Carlo error of the cut-off.

        It compares consecutive blocks with independent ones, by their shares beyond a few cut-offs.
        The blocks are few, and the whole sequence is more even than they are, so this is rough.
        """
        size = 2 ** int(np.log2(max(len(self.roots) / _SOBOL_BLOCKS, 1)))
        if size * tail < 1:
            return 1.0
        blocks = side * self.roots[: len(self.roots) // size * size].reshape(-1, size)
        tails = np.minimum(tail * np.geomspace(0.5, 2, 9), 0.5)
        shares = (blocks > np.quantile(blocks, 1 - tails)[:, None, None]).mean(axis=2)
        independent = (shares.mean(axis=1) * (1 - shares.mean(axis=1))).sum() / size
        variance = shares.var(axis=1, ddof=1).sum()
        return float(np.sqrt(variance / independent)) if 0 < variance < independent else 1.0
