"""The compiled core of `RegressionArgmin`: where a noisy curve is lowest, many times over.

A smoother is linear, so the smoothed resample at a trial point is its smoothed mean plus sigma
times smoothed noise, and the noise is the same at every trial point. In units of sigma, and in
fixed point with the grid index in the low bits, a grid point then costs one integer addition and
one minimum, many resamples to an instruction. Each draw of noise is used with both signs, and the
ends of the grid are skipped where a curve is too high for the noise at hand to make it lowest.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, helper, kernel

_INDEX_BITS = 7
_INDEX_MASK = 2**_INDEX_BITS - 1
_UNUSED = _INDEX_MASK + 1  # the index of a resample that only fills the last tile
# Noise is scaled to at most this in size, and a curve to twice it, so that no sum overflows.
_NOISE_STEPS = 2**22 - 2
# This many columns of the whole grid stay in the first-level cache, their minima in registers.
_TILE = 64 if binding.get_host_cpu_features().get("avx512f") else 32

# Taylor coefficients in the argument's square: of 2 atanh(s)/s, cos x and sin(x)/x.
_LOG = tuple(np.float32(2 / (2 * k + 1)) for k in range(7))
_COS = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(7))
_SIN = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(7))
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


class NoiseFactor(NamedTuple):
    """A matrix that turns standard normals into smoothed noise on the grid, in fixed point."""

    weights: NDArray[np.float32]  # scaled so that `largest` becomes `_NOISE_STEPS`
    bands: NDArray[np.int64]  # where the nonzero weights of each row start and stop
    largest: float  # noise is cut at this size

    @classmethod
    def of(cls, matrix: FloatArray) -> Self:
        """Scale a matrix, and find the band of each of its rows."""
        largest = 7 * float(np.sqrt((matrix**2).sum(axis=1).max()))  # passed once in 4e11
        used = matrix != 0
        bands = np.column_stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
        weights = np.ascontiguousarray(matrix * (_NOISE_STEPS / largest), np.float32)
        return cls(weights, bands, largest)


def standard_normal(rng: np.random.Generator, rows: int, columns: int) -> NDArray[np.float32]:
    """Draw normals by Box and Muller's transform, which vectorizes, as NumPy's method does not."""
    half = (rows * columns + 1) // 2
    if isinstance(rng.bit_generator, np.random.PCG64):  # the same numbers, in two thirds the time
        bits = rng.bit_generator.random_raw(half).view(np.uint32)
    else:
        bits = rng.integers(2**64, size=half, dtype=np.uint64).view(np.uint32)
    normals = np.empty(2 * half, np.float32)
    _box_muller(bits[:half], bits[half:], normals[:half], normals[half:])
    return normals[: rows * columns].reshape(rows, columns)


@kernel("contract")
def _box_muller(
    radii: NDArray[np.uint32],
    angles: NDArray[np.uint32],
    cosines: NDArray[np.float32],
    sines: NDArray[np.float32],
) -> None:
    """Turn pairs of random integers into pairs of normals, in single precision.

    The logarithm, the sine and the cosine are series, since a call would stop the loop vectorizing.
    """
    one, two = np.float32(1), np.float32(2)
    for i in range(len(radii)):
        # u = 2**power * mantissa, with the mantissa between √½ and √2.
        u = np.float32((np.float32(radii[i]) + np.float32(0.5)) * np.float32(2.0**-32))
        power = np.int32((u.view(np.int32) - _ROOT_HALF_BITS) >> 23)
        mantissa: Any = np.int32(u.view(np.int32) - (power << 23)).view(np.float32)
        s = (mantissa - one) / (mantissa + one)
        log = np.float32(power) * np.float32(math.log(2)) + s * _series(_LOG, s * s)
        radius = np.sqrt(-two * log)
        # The angle is a whole number of half turns, which gives the sign, plus x in [-π/2, π/2).
        x = np.float32(np.int32(angles[i] << 1)) * np.float32(math.pi * 2.0**-32)
        radius = -radius if np.int32(angles[i] + 2**30) < 0 else radius
        cosines[i], sines[i] = radius * _series(_COS, x * x), radius * x * _series(_SIN, x * x)


@helper("contract")
def _series(coefficients: tuple[np.float32, ...], z: Any) -> Any:
    """Evaluate a polynomial of degree 6, whose constant term comes first."""
    c = coefficients
    return c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * (c[5] + z * c[6])))))


def _broadcast(builder: Any, value: Any) -> Any:
    """Emit the code for a vector that holds one value `_TILE` times."""
    vector, places = ir.VectorType(value.type, _TILE), ir.VectorType(ir.IntType(32), _TILE)
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, places(None))


@intrinsic
def _smooth(typing_context: Any, draws: Any, weights: Any, start: Any, stop: Any, out: Any) -> Any:
    """Put ``weights[start:stop] @ draws[start:stop]`` in `out`, clipped and in fixed point."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        draws, weights, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 1, 4)
        )
        floats, integers = (ir.VectorType(kind, _TILE) for kind in (ir.FloatType(), ir.IntType(32)))
        rows = builder.bitcast(draws, floats.as_pointer())
        total = cgutils.alloca_once_value(builder, floats([0.0] * _TILE))
        with cgutils.for_range(builder, arguments[3], start=arguments[2]) as loop:
            weight = _broadcast(builder, builder.load(builder.gep(weights, [loop.index])))
            term = builder.fmul(weight, builder.load(builder.gep(rows, [loop.index]), align=4))
            builder.store(builder.fadd(builder.load(total), term), total)
        noise = builder.load(total)
        for within, end in (("<", _NOISE_STEPS), (">", -_NOISE_STEPS)):
            limit = floats([float(end)] * _TILE)
            noise = builder.select(builder.fcmp_ordered(within, noise, limit), noise, limit)
        steps = builder.shl(builder.fptosi(noise, integers), integers([_INDEX_BITS] * _TILE))
        builder.store(steps, builder.bitcast(out, integers.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(draws, weights, types.int64, types.int64, out), generate


@intrinsic
def _lowest_sums(
    typing_context: Any, tile: Any, heights: Any, start: Any, stop: Any, best: Any
) -> Any:
    """Find the least ``heights[g] + tile[g, r]`` for g from `start` to `stop`.

    Their grid indices go in the first half of `best`, and those with the tile's sign changed in the
    second. Written as a loop, this keeps the minima in memory and takes three times as long. LLVM
    splits the wide vectors to suit any processor.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, heights, best = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 1, 4)
        )
        integer = ir.IntType(32)
        vector = ir.VectorType(integer, _TILE)
        indices = ir.VectorType(ir.IntType(8), _TILE)
        rows = builder.bitcast(tile, vector.as_pointer())
        halves = builder.bitcast(best, indices.as_pointer())
        minima = [cgutils.alloca_once_value(builder, vector([2**31 - 1] * _TILE)) for _ in "+-"]
        with cgutils.for_range(builder, arguments[3], start=arguments[2]) as loop:
            noise = builder.load(builder.gep(rows, [loop.index]), align=4)
            spread = _broadcast(builder, builder.load(builder.gep(heights, [loop.index])))
            for combine, lowest in zip((builder.add, builder.sub), minima, strict=True):
                new, old = combine(spread, noise), builder.load(lowest)
                builder.store(builder.select(builder.icmp_signed("<", new, old), new, old), lowest)
        for half, lowest in enumerate(minima):
            found = builder.and_(builder.load(lowest), vector([_INDEX_MASK] * _TILE))
            builder.store(builder.trunc(found, indices), builder.gep(halves, [integer(half)]), 1)
        return context.get_dummy_value()

    return types.void(tile, heights, types.int64, types.int64, best), generate


def fixed_point_curves(curves: FloatArray, sigmas: FloatArray, largest: float) -> NDArray[np.int32]:
    """Return each curve's heights above its minimum, in the noise's steps, with their grid indices.

    A height is cut off where noise up to `largest` cannot make it lowest. The grid has at most 128
    points.
    """
    heights = np.empty(curves.shape, np.int32)
    _encode(curves, sigmas, largest, heights)
    return heights


@kernel()
def _encode(
    curves: FloatArray, sigmas: FloatArray, largest: float, heights: NDArray[np.int32]
) -> None:
    """Fill what `fixed_point_curves` returns."""
    for point in range(len(curves)):
        first, reach = 0, sigmas[point] * largest
        for place in range(curves.shape[1]):
            if curves[point, place] < curves[point, first]:
                first = place
        for place in range(curves.shape[1]):
            height = curves[point, place] - curves[point, first]
            steps = height / reach * _NOISE_STEPS if reach > 0 else np.inf
            heights[point, place] = (int(min(steps, 2 * _NOISE_STEPS + 1)) << _INDEX_BITS) | place
        heights[point, first] = first


def count_argmins(
    heights: NDArray[np.int32],
    factor: NoiseFactor,
    normals: NDArray[np.float32],
    count: int,
    counts: NDArray[np.int64],
) -> None:
    """Add to ``counts[i, g]`` how many of `count` resamples at trial point i are least at g.

    The curves come from `fixed_point_curves`. Each column of `normals` gives two resamples,
    ``curve ± sigma * factor @ column``; with an odd count, the last gives one.
    """
    rows, tiles = len(factor.weights), -(-normals.shape[1] // _TILE)
    work = aligned(rows + len(normals), _TILE, dtype=np.int32)  # or loads cost double
    work.fill(0)
    tile, draws = work[:rows], work[rows:].view(np.float32)
    argmins = np.empty((len(heights), tiles, 2 * _TILE), np.uint8)
    swings = np.empty(rows, np.int32)
    _find(heights, factor.weights, factor.bands, normals, draws, tile, swings, argmins)
    last = (tiles - 1) * _TILE
    argmins[:, -1, normals.shape[1] - last : _TILE] = _UNUSED
    argmins[:, -1, _TILE + count // 2 - last :] = _UNUSED
    _tally(argmins.reshape(len(heights), -1, 4), np.empty((4, _UNUSED + 1), np.int32), counts)


@kernel()
def _find(
    heights: NDArray[np.int32],
    weights: NDArray[np.float32],
    bands: NDArray[np.int64],
    normals: NDArray[np.float32],
    draws: NDArray[np.float32],
    tile: NDArray[np.int32],
    swings: NDArray[np.int32],
    argmins: NDArray[np.uint8],
) -> None:
    """Fill in where each resample is least at each trial point, `_TILE` columns at a time.

    A grid point is never lowest if it is above another, the first curve's minimum, by more than the
    largest difference between their noise in these columns, which is its swing.
    """
    low = 0
    for g in range(len(tile)):
        if heights[0, g] < heights[0, low]:
            low = g
    for k in range(argmins.shape[1]):
        for row in range(len(normals)):
            for r in range(min(_TILE, normals.shape[1] - k * _TILE)):
                draws[row, r] = normals[row, np.uint64(k * _TILE + r)]
        for g in range(len(tile)):
            _smooth(draws, weights[g], bands[g, 0], bands[g, 1], tile[g])  # type: ignore[call-arg]
        for g in range(len(tile)):
            swing = np.int32(0)
            for r in range(tile.shape[1]):
                swing = max(swing, abs(np.int32(tile[g, r] - tile[low, r])))
            swings[g] = swing
        for i in range(len(heights)):
            curve, start, last = heights[i], np.uint64(0), np.uint64(len(tile) - 1)
            while curve[start] - swings[start] > curve[low]:
                start += np.uint64(1)
            while curve[last] - swings[last] > curve[low]:
                last -= np.uint64(1)
            stop = last + np.uint64(1)
            _lowest_sums(tile, curve, start, stop, argmins[i, k])  # type: ignore[call-arg]


@kernel()
def _tally(
    argmins: NDArray[np.uint8], tables: NDArray[np.int32], counts: NDArray[np.int64]
) -> None:
    """Add up each trial point's argmins, in four tables so that equal ones need not wait."""
    for point in range(len(argmins)):
        for g in range(tables.shape[1]):
            tables[0, g] = tables[1, g] = tables[2, g] = tables[3, g] = 0
        for k in range(argmins.shape[1]):
            for lane in range(4):
                tables[lane, argmins[point, k, lane]] += 1
        for g in range(counts.shape[1]):
            counts[point, g] += tables[0, g] + tables[1, g] + tables[2, g] + tables[3, g]
