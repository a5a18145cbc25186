"""The compiled core of `RegressionArgmin`: where a noisy curve is lowest, many times over.

A smoother is linear, so the smoothed resample at a trial point is its smoothed mean plus sigma
times smoothed noise, and the noise is the same at every trial point. In units of sigma, and in
fixed point with the grid index in the low bits, a grid point then costs one integer addition and
one minimum, many resamples to an instruction. Each draw of noise is used with both signs.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.kernels import aligned, kernel

_INDEX_BITS = 7
_INDEX_MASK = 2**_INDEX_BITS - 1
# Noise is scaled to at most this in size, and a curve to twice it, so that no sum overflows.
_NOISE_STEPS = 2**22 - 2
# This many columns of the whole grid stay in the first-level cache, their minima in registers.
_TILE = 32


def standard_normal(rng: np.random.Generator, rows: int, columns: int) -> NDArray[np.float32]:
    """Draw normals by Box and Muller's transform, which NumPy vectorizes: twice its own speed."""
    half = (rows * columns + 1) // 2
    bits = rng.integers(2**64, size=half, dtype=np.uint64).view(np.uint32).reshape(2, half)
    polar = bits.astype(np.float32)
    radius, angle = polar
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= 2 * np.pi * 2.0**-32
    normals = np.empty((2, half), np.float32)
    np.cos(angle, out=normals[0])
    np.sin(angle, out=normals[1])
    normals *= radius
    return normals.reshape(-1)[: rows * columns].reshape(rows, columns)


@intrinsic
def _lowest_sums(typing_context: Any, tile: Any, heights: Any, size: Any, best: Any) -> Any:
    """Find the least ``h + tile[h & _INDEX_MASK, r]`` over the first `size` heights.

    They go in the first half of `best`, and those with the tile's sign changed in the second.
    Written as a loop, this keeps `best` in memory and takes three times as long. LLVM splits
    the wide vectors to suit any processor.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, heights, best = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 1, 3)
        )
        integer = ir.IntType(32)
        vector = ir.VectorType(integer, _TILE)
        rows, halves = (builder.bitcast(array, vector.as_pointer()) for array in (tile, best))
        minima = [cgutils.alloca_once_value(builder, vector([2**31 - 1] * _TILE)) for _ in "+-"]
        with cgutils.for_range(builder, arguments[2]) as loop:
            height = builder.load(builder.gep(heights, [loop.index]))
            row = builder.gep(rows, [builder.and_(height, integer(_INDEX_MASK))])
            noise = builder.load(row, align=4)
            spread = builder.insert_element(vector(None), height, integer(0))
            spread = builder.shuffle_vector(spread, spread, vector(None))
            for combine, lowest in zip((builder.add, builder.sub), minima, strict=True):
                new, old = combine(spread, noise), builder.load(lowest)
                builder.store(builder.select(builder.icmp_signed("<", new, old), new, old), lowest)
        for half, lowest in enumerate(minima):
            builder.store(builder.load(lowest), builder.gep(halves, [integer(half)]), align=4)
        return context.get_dummy_value()

    return types.void(tile, heights, types.int64, best), generate


def fixed_point_curves(
    curves: FloatArray, sigmas: FloatArray, largest: float
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Encode the grid points of each curve that noise up to `largest` can make lowest.

    Returns the codes, and how many each curve has. The grid has at most 128 points.
    """
    heights = np.empty(curves.shape, np.int32)
    sizes = np.zeros(len(curves), np.int64)
    _encode(curves, sigmas, largest, heights, sizes)
    return heights, sizes


@kernel()
def _encode(
    curves: FloatArray,
    sigmas: FloatArray,
    largest: float,
    heights: NDArray[np.int32],
    sizes: NDArray[np.int64],
) -> None:
    for point in range(len(curves)):
        lowest, reach = np.inf, sigmas[point] * largest
        for place in range(curves.shape[1]):
            lowest = min(lowest, curves[point, place])
        for place in range(curves.shape[1]):
            height = curves[point, place] - lowest
            if height <= 2 * reach:
                steps = int(height / reach * _NOISE_STEPS) if height > 0 else 0
                heights[point, sizes[point]] = (steps << _INDEX_BITS) | place
                sizes[point] += 1
                if reach == 0:
                    break


def count_argmins(
    heights: NDArray[np.int32],
    sizes: NDArray[np.int64],
    noise: NDArray[np.float32],
    largest: float,
    count: int,
    counts: NDArray[np.int64],
) -> None:
    """Add to ``counts[i, g]`` how many of `count` resamples at trial point i are least at g.

    The curves come from `fixed_point_curves`. `noise` has a row for each grid point, and each of
    its columns gives two resamples, ``curve ± sigma * column``; with an odd count, the last one.
    """
    tile = aligned(len(noise), _TILE, dtype=np.int32)  # loads across cache lines cost double
    tile.fill(0)
    _count(heights, sizes, noise, largest, count, counts, tile, np.empty(2 * _TILE, np.int32))


@kernel()
def _count(
    heights: NDArray[np.int32],
    sizes: NDArray[np.int64],
    noise: NDArray[np.float32],
    largest: float,
    count: int,
    counts: NDArray[np.int64],
    tile: NDArray[np.int32],
    best: NDArray[np.int32],
) -> None:
    scale, limit = np.float32(_NOISE_STEPS / largest), np.float32(_NOISE_STEPS)
    for start in range(0, noise.shape[1], _TILE):
        added, subtracted = min(_TILE, noise.shape[1] - start), min(_TILE, count // 2 - start)
        for place in range(len(noise)):
            for r in range(added):
                steps = noise[place, np.uint64(start + r)] * scale
                tile[place, r] = np.int32(max(-limit, min(steps, limit))) << _INDEX_BITS
        for point in range(len(heights)):
            _lowest_sums(tile, heights[point], sizes[point], best)  # type: ignore[call-arg]
            for r in range(added):
                counts[point, np.uint32(best[r] & _INDEX_MASK)] += 1
            for r in range(subtracted):
                counts[point, np.uint32(best[_TILE + r] & _INDEX_MASK)] += 1
