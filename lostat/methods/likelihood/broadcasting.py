"""Calling a function that a user wrote for one θ on a whole stack of them.

There are a few ways to hand it the stack. One is used only if it gives the answers of single calls,
since a function such as ``np.cumsum`` accepts any array and then means something else.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.stacks import NamedTheta

# "one": a single θ. "hidden": a `Vectors`. "columns": each parameter is a column, which broadcasts
# against a row of observations. "rows": each parameter is a row. "table": each θ is a row.
Layout: TypeAlias = Literal["one", "hidden", "columns", "rows", "table"]
# Calls the user's function on θ in a layout, with these data sets, and returns its outputs.
Call: TypeAlias = Callable[[FloatArray, Any, Layout], Sequence[Any]]

LAYOUTS: tuple[Layout, ...] = ("hidden", "columns", "rows")
_PROBES = 7


class Stacked:
    """Calls a function of one θ for a stack, and gives each output with a row for each θ."""

    def __init__(
        self,
        call: Call,
        near: FloatArray,
        box: FloatArray,
        layouts: Sequence[Layout] = LAYOUTS,
        data_sets: ArrayLike = (0,),
    ) -> None:
        """Call the function at `near`, letting errors through, then find a layout that works.

        It is tried on rows spread from the first of `data_sets` to the last. Only different data
        sets can show that it mixes them, as ``np.median(data)`` does.
        """
        self.call = call
        with np.errstate(all="ignore"):
            self.sizes = [output.size for output in self._single(near, 0)]
            self.layout: Layout = "one"
            count = _PROBES + 4 * (_PROBES in (len(near), *self.sizes))
            shifts = 0.01 * np.random.default_rng(0).standard_normal((count, len(near)))
            probes = near + shifts * np.where(near == 0, 1, near)
            probes = np.where((probes < box[0]) | (probes > box[1]), 2 * near - probes, probes)
            rows = np.take(data_sets, np.linspace(0, np.size(data_sets) - 1, count).astype(int))
            singles = self(probes := np.clip(probes, *box[:2]), rows)
            if not all(np.isfinite(output).any() for output in singles):
                return
            for layout in layouts:
                with suppress(Exception):  # the function does not take this layout
                    if self._agrees(layout, probes, rows, singles, box):
                        self.layout = layout
                        return

    @property
    def is_quick(self) -> bool:
        """Whether the function is vectorized: it has proved to work on a whole stack at once."""
        return self.layout != "one"

    def __call__(self, thetas: FloatArray, rows: np.ndarray) -> list[FloatArray]:
        """Return the outputs, which are NaN where the function's arithmetic fails."""
        if self.is_quick and len(thetas):
            with suppress(ArithmeticError, ValueError):  # some θ is to blame
                return self._arranged(self._together(self.layout, thetas, rows), len(thetas))
        outputs = [np.full((len(thetas), size), np.nan) for size in self.sizes]
        for k, (theta, row) in enumerate(zip(thetas, rows.tolist(), strict=True)):
            try:
                for output, found in zip(outputs, self._single(theta, row), strict=True):
                    output[k] = found.ravel()
            except (ArithmeticError, ValueError):  # `math` and `linalg` raise in place of NaN
                continue
        return outputs

    def _single(self, theta: FloatArray, row: int) -> list[FloatArray]:
        """Call the function for one θ."""
        return [np.asarray(output, float) for output in self.call(theta.copy(), row, "one")]

    def _together(self, layout: Layout, thetas: FloatArray, rows: np.ndarray) -> list[FloatArray]:
        """Call the function once for all these θ, handed over in this layout."""
        return [_to_array(output) for output in self.call(thetas.copy(), rows, layout)]

    def _agrees(
        self,
        layout: Layout,
        thetas: FloatArray,
        rows: np.ndarray,
        singles: list[FloatArray],
        box: FloatArray,
    ) -> bool:
        """Tell whether a layout gives the answers that single calls gave."""
        outputs = self._together(layout, thetas, rows)
        # The axis that runs over θ, in each output that has one.
        self._axes = [x.shape.index(len(rows)) if len(rows) in x.shape else None for x in outputs]
        self._shapes = [x.shape for x in outputs]
        found = self._arranged(outputs, len(rows))
        if not all(map(_are_close, found, singles)):
            return False
        # One impossible θ must not spoil the rest, as it would in `np.where(np.all(p > 0), …)`.
        wild = np.vstack([thetas[:-3], np.clip(np.outer([-1, 0, 30], thetas[0]), *box[:2])])
        with suppress(ArithmeticError, ValueError):  # single calls take over then
            found = self._arranged(self._together(layout, wild, rows), len(rows))
        return all(_are_close(x[:-3], y[:-3]) for x, y in zip(found, singles, strict=True))

    def _arranged(self, outputs: list[FloatArray], count: int) -> list[FloatArray]:
        """Reshape each output to (count, size). Raise ValueError if its shape has changed."""
        arranged = []
        for output, axis, shape in zip(outputs, self._axes, self._shapes, strict=True):
            if output.shape != tuple(count if k == axis else n for k, n in enumerate(shape)):
                raise ValueError("the function took another branch")
            if axis is None:
                arranged.append(np.broadcast_to(output.ravel(), (count, output.size)))
            else:
                arranged.append(
                    (np.moveaxis(output, axis, 0) if axis else output).reshape(count, -1)
                )
        return arranged


def presented(thetas: FloatArray, layout: Layout, names: Sequence[str]) -> Any:
    """Return θ in a layout, so that both names and positions index it."""
    if layout in ("one", "table"):
        return NamedTheta.of(thetas, tuple(names)) if names else thetas
    if layout == "hidden":
        return Vectors.of(thetas, names)
    by_parameter = np.ascontiguousarray(thetas.T)
    return _ByParameter.of(
        by_parameter[..., None] if layout == "columns" else by_parameter, (*names,)
    )


class _ByParameter(NamedTheta):
    """A stack of θ whose first axis runs over the parameters."""

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[self.labels.index(key) if isinstance(key, str) else key]


class Vectors(np.ndarray):
    """A matrix that behaves as each of its rows would, in arithmetic, indexing and sums."""

    labels: Sequence[str] = ()
    __pandas_priority__ = 10_000  # so that a Series leaves the arithmetic to this class

    @classmethod
    def of(cls, matrix: Any, labels: Sequence[str] = ()) -> Self:
        vectors = np.asarray(matrix).view(cls)
        vectors.labels = labels
        return vectors

    def __len__(self) -> int:
        return self.shape[-1]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        key = self.labels.index(key) if isinstance(key, str) else key
        if isinstance(key, (int, np.integer)):
            return self.of(np.asarray(self)[:, key, None].copy())
        return self.of(np.asarray(self)[:, key])

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        plain: list[Any] = [x if type(x) in (int, float) else np.asarray(x) for x in inputs]
        options.pop("out", None)  # `a += b` then binds a new array, which may be wider
        if method == "reduce":
            options |= {"axis": -1, "keepdims": True}
        elif ufunc is np.matmul:
            (left, right), is_own = plain, [isinstance(x, Vectors) for x in inputs]
            if all(is_own):
                return self.of(np.einsum("ij,ij->i", left, right)[:, None])
            product = left @ right if is_own[0] else right @ np.transpose(left)
            return self.of(np.reshape(product, (len(product), -1)))
        return self.of(getattr(ufunc, method)(*plain, **options))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.dot:
            return np.matmul(*inputs)
        found = super().__array_function__(function, types, inputs, options)
        return self.of(found) if function is np.where else found

    def mean(self, *_: Any, **__: Any) -> Any:
        return self.sum() / len(self)


def _to_array(output: Any) -> FloatArray:
    if isinstance(output, list | tuple):  # its entries may be numbers beside arrays
        return np.array(np.broadcast_arrays(*map(np.asarray, output)), float)
    return np.asarray(output, float)


def _are_close(found: FloatArray, single: FloatArray) -> bool:
    """Tell whether a stack's outputs are those of single calls, but for rounding."""
    size = np.abs(single[np.isfinite(single)]).max(initial=0.0)
    return np.allclose(found, single, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
