"""The plug-in law of a single coefficient, from its density on an even lattice.

A product of Gaussian kernel estimates is a mixture of normal densities that all have one width. It
has next to no frequencies above 2π per width, so its values at every half width determine it, and a
Fourier series gives its integral. Between two points its log lies below the parabola of that width,
which lets the tails be crossed in long jumps. Awkward cases are left to `line`.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import helper, kernel
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity
from lostat.methods.smoothing.expansion import _TERMS, Expansion

_STEP = 0.5
_ERROR = 3e-10  # of a probability, from the frequencies that the step loses
_NEGLIGIBLE = 30.0  # this far below the peak, in logs
_LEAST_TAIL = 1e-5
_MOST_BANDWIDTHS, _MOST_NODES = 100, 1024

# The residuals, the column of length 1, the largest center, and a bound on a log kernel sum.
_Sample: TypeAlias = tuple[FloatArray, FloatArray, float, float]
_Table: TypeAlias = tuple[float, float, float, NDArray[np.bool_], FloatArray]  # of `table_from`


def integrate(
    configuration: Configuration, density: ErrorDensity, probabilities: FloatArray
) -> pivot.Summary | None:
    """Return the summary, or None if this is no kernel estimate or the lattice does not suit it."""
    centers, h = density.centers, density.bandwidth
    if centers is None or h is None or centers[-1] > _MOST_BANDWIDTHS * h:
        return None
    if any(min(p, 1 - p) < _LEAST_TAIL for p in probabilities.tolist()):
        return None
    scale = abs(configuration.design.to_coefficients.item())
    table = Expansion(centers, h).table_from(0.0)
    column = configuration.design.X[:, 0] * scale
    sample = configuration.residuals / h, column, centers[-1] / h, math.log(len(centers))
    work = np.empty(_MOST_NODES, np.int64), np.empty(_MOST_NODES)
    weights = np.zeros(_MOST_NODES + 1)
    first, size = _fill_weights(sample, table, *work, weights)
    if not size:
        return None
    weights = weights[:size]
    step = _STEP * h * scale
    nodes = np.arange(len(weights))
    mean = weights @ nodes
    deviation = step * math.sqrt(weights @ (nodes - mean) ** 2)
    moments = pivot.Moments(*np.array([[-step * (first + mean)], [deviation**2], [1.0]]))
    moved = moments._replace(shift=moments.shift + _ERROR * deviation)

    def quantiles(probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the pivot's quantiles, and their errors."""
        places, slopes = _quantiles(weights, probabilities)
        return step * (first + places), step * _ERROR / slopes

    return pivot.Summary("quadrature", [quantiles], moments, [moved])


@helper("contract")
def _log_density(node: int, sample: _Sample, table: _Table) -> tuple[float, bool, float]:
    """Return the log density at a node, whether that is exact, and a concave upper bound.

    Where the table of kernel sums does not serve a residual, the first value is an upper bound too.
    """
    residuals, column, largest, most = sample
    start, cell, gap, ready, series = table
    log, product, exact, beyond = 0.0, 1.0, True, 0.0
    for i in range(len(residuals)):
        z = abs(residuals[i] + _STEP * node * column[i])
        beyond += max(z - largest, 0.0) ** 2 / 2
        place = int(min((z - start) / cell, len(ready)))
        if place < len(ready) and ready[place]:
            delta, even, odd = z - start - (place + 0.5) * cell, 0.0, 0.0
            square = delta * delta
            for k in range(_TERMS - 2, -1, -2):
                even = even * square + series[place, k]
                odd = odd * square + series[place, k + 1]
            log, product = log - square / 2, product * (even + delta * odd)
            if not 1e-100 < product < 1e100:
                log, product = log + math.log(product), 1.0
        else:
            log, exact = log + most - max(z - largest, gap) ** 2 / 2, False
    return log + math.log(product), exact, most * len(residuals) - beyond


@kernel("contract")
def _fill_weights(
    sample: _Sample, table: _Table, nodes: NDArray[np.int64], logs: FloatArray, weights: FloatArray
) -> tuple[int, int]:
    """Put the nodes' probabilities in `weights`, which is zero. The bandwidth is 1.

    Return the first node's index and the number of nodes, or (0, 0) if the lattice does not suit.
    """
    nodes[0] = 0
    logs[0], exact, _ = _log_density(0, sample, table)
    top, doubtful, used = logs[0], -np.inf, 1
    if not exact:
        return 0, 0
    for direction in (-1, 1):
        node, last, jump, ceiling = 0, logs[0], 1, np.inf
        while ceiling > top - _NEGLIGIBLE:
            log, exact, bound = _log_density(node + direction * jump, sample, table)
            bend = (_STEP * jump) ** 2 / 2
            place = min(max(0.5 + (log - last) / (2 * bend), 0.0), 1.0)
            if jump > 1 and last + place * (log - last + bend * (1 - place)) > top - _NEGLIGIBLE:
                jump //= 2
                continue
            if used == _MOST_NODES:
                return 0, 0
            node, last, ceiling = node + direction * jump, log, bound
            nodes[used], logs[used], used = node, log, used + 1
            top, doubtful = (max(top, log), doubtful) if exact else (top, max(doubtful, log))
            jump = 2 * jump if log < top - _NEGLIGIBLE else 1
    first, final = 2**62, -(2**62)
    for k in range(used):
        if logs[k] > top - _NEGLIGIBLE:
            first, final = min(first, nodes[k]), max(final, nodes[k])
    size = final - first + 1
    if doubtful > top - 0.8 * _NEGLIGIBLE or size > _MOST_NODES:
        return 0, 0
    for k in range(used):
        if logs[k] > top - _NEGLIGIBLE:
            weights[nodes[k] - first] = math.exp(logs[k] - top)
    total = 0.0
    for k in range(size):
        total += weights[k]
    for k in range(size):
        weights[k] /= total
    return first, size | 1  # an odd number has no ambiguous frequency


def _quantiles(weights: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the quantiles and the density at each, in units of the lattice's step."""
    places = weights.cumsum().searchsorted(probabilities).astype(np.float64)
    slopes, waves = np.empty(len(places)), np.zeros((2, len(weights) // 2), np.complex128)
    _solve_quantiles(weights, probabilities, waves[0], waves[1], places, slopes)
    return places, slopes


@helper("contract")
def _cdf_and_density(
    place: float, spectrum: NDArray[np.complex128], size: int
) -> tuple[float, float]:
    """Return the Fourier series' integral up to `place`, and its value at `place`."""
    angle = 2 * math.pi / size * place
    spin, wave, mass, slope = complex(math.cos(angle), math.sin(angle)), 1 + 0j, place / size, 1.0
    for m in range(len(spectrum)):
        wave *= spin
        term = spectrum[m] * wave
        mass, slope = mass + term.imag / (math.pi * (m + 1)), slope + 2 * term.real
    return mass, max(slope / size, 1e-30)


@kernel("contract")
def _solve_quantiles(
    weights: FloatArray,
    probabilities: FloatArray,
    spectrum: NDArray[np.complex128],
    spins: NDArray[np.complex128],
    places: FloatArray,
    slopes: FloatArray,
) -> None:
    """Move `places` to the quantiles by Newton's method. `spectrum` starts at zero."""
    size = len(weights)
    for m in range(len(spins)):
        angle = -2 * math.pi / size * (m + 1)
        spins[m] = complex(math.cos(angle), math.sin(angle))
    for k in range(size - 1, -1, -1):
        for m in range(len(spectrum)):
            spectrum[m] = spectrum[m] * spins[m] + weights[k]
    before = _cdf_and_density(-0.5, spectrum, size)[0]
    for i in range(len(places)):
        low, high, place = -0.5, size - 0.5, places[i]
        for _ in range(80):
            mass, slopes[i] = _cdf_and_density(place, spectrum, size)
            excess = mass - before - probabilities[i]
            if abs(excess) < 1e-14:
                break
            low, high = (place, high) if excess < 0 else (low, place)
            place -= excess / slopes[i]
            place = place if low < place < high else (low + high) / 2
        places[i] = place
