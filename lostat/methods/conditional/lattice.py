"""The plug-in law of a single coefficient, from its heights on an even lattice.

A product of Gaussian kernel estimates is a mixture of normal densities that all have one width. It
has next to no frequencies above 2π per width, so heights at every half width determine it, and a
Fourier series gives its integral. Between two points its log lies below the parabola of that width,
which lets the tails be crossed in long jumps. Awkward cases are left to `line`.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity
from lostat.methods.smoothing.expansion import _TERMS, Expansion

_STEP = 0.5
_ERROR = 3e-10  # of a probability, from the frequencies that the step loses
_NEGLIGIBLE = 30.0  # this far below the peak, in logs
_LEAST_TAIL = 1e-5
_MOST_BANDWIDTHS, _MOST_NODES = 100, 1024

_compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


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
    first, weights = _weights(
        configuration.residuals / h, column, centers[-1] / h, len(centers), *table
    )
    if not len(weights):
        return None
    step = _STEP * h * scale
    places, slopes = _quantiles(weights, probabilities)
    nodes = np.arange(len(weights))
    mean = weights @ nodes
    deviation = step * math.sqrt(weights @ (nodes - mean) ** 2)
    moments = pivot.Moments(*np.array([[-step * (first + mean)], [deviation**2], [1.0]]))
    moved = moments._replace(shift=moments.shift + _ERROR * deviation)
    quantiles, errors = step * (first + places), step * _ERROR / slopes
    return pivot.Summary("quadrature", quantiles[:, None], errors[:, None], moments, [moved])


@_compiled
def _weights(
    residuals: FloatArray,
    column: FloatArray,
    largest: float,
    count: int,
    start: float,
    cell: float,
    gap: float,
    ready: NDArray[np.bool_],
    series: FloatArray,
) -> tuple[int, FloatArray]:
    """Return the first node's number and the nodes' probabilities; none if it must give up.

    The bandwidth and the column's length are 1. The table is that of `Expansion.table_from`.
    """
    most = math.log(count)  # no log kernel sum is larger

    def height(node: int) -> tuple[float, bool, float]:
        """The log height or a bound, whether it is exact, and a bound that is concave in `node`."""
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

    nodes, logs = np.zeros(_MOST_NODES, np.int64), np.empty(_MOST_NODES)
    logs[0], exact, _ = height(0)
    top, doubtful, used = logs[0], -np.inf, 1
    if not exact:
        return 0, np.empty(0)
    for direction in (-1, 1):
        node, last, jump, ceiling = 0, logs[0], 1, np.inf
        while ceiling > top - _NEGLIGIBLE:
            log, exact, bound = height(node + direction * jump)
            bend = (_STEP * jump) ** 2 / 2
            place = min(max(0.5 + (log - last) / (2 * bend), 0.0), 1.0)
            if jump > 1 and last + place * (log - last + bend * (1 - place)) > top - _NEGLIGIBLE:
                jump //= 2
                continue
            if used == _MOST_NODES:
                return 0, np.empty(0)
            node, last, ceiling = node + direction * jump, log, bound
            nodes[used], logs[used], used = node, log, used + 1
            top, doubtful = (max(top, log), doubtful) if exact else (top, max(doubtful, log))
            jump = 2 * jump if log < top - _NEGLIGIBLE else 1
    kept = np.flatnonzero(logs[:used] > top - _NEGLIGIBLE)
    first, size = nodes[kept].min(), np.ptp(nodes[kept]) + 1
    if doubtful > top - 0.8 * _NEGLIGIBLE or size > _MOST_NODES:
        return 0, np.empty(0)
    weights = np.zeros(size | 1)  # an odd number has no ambiguous frequency
    for k in kept:
        weights[nodes[k] - first] = math.exp(logs[k] - top)
    return first, weights / weights.sum()


@_compiled
def _quantiles(weights: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the quantiles and the density at each, in units of the lattice's step."""
    size = len(weights)
    turn = 2j * math.pi / size
    spectrum, spins = (
        np.zeros(size // 2, np.complex128),
        np.exp(-turn * np.arange(1, size // 2 + 1)),
    )
    for k in range(size - 1, -1, -1):
        for m in range(len(spectrum)):
            spectrum[m] = spectrum[m] * spins[m] + weights[k]

    def law(place: float) -> tuple[float, float]:
        spin, wave, mass, slope = np.exp(turn * place), 1 + 0j, place / size, 1.0
        for m in range(len(spectrum)):
            wave *= spin
            term = spectrum[m] * wave
            mass, slope = mass + term.imag / (math.pi * (m + 1)), slope + 2 * term.real
        return mass, max(slope / size, 1e-30)

    before, running = law(-0.5)[0], weights.cumsum()
    places, slopes = np.empty(len(probabilities)), np.empty(len(probabilities))
    for i, probability in enumerate(probabilities):
        low, high, place = -0.5, size - 0.5, float(np.searchsorted(running, probability))
        for _ in range(80):
            mass, slopes[i] = law(place)
            excess = mass - before - probability
            if abs(excess) < 1e-14:
                break
            low, high = (place, high) if excess < 0 else (low, place)
            place -= excess / slopes[i]
            place = place if low < place < high else (low + high) / 2
        places[i] = place
    return places, slopes
