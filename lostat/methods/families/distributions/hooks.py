"""Access to the private methods of SciPy's distributions.

Most of these are the methods that SciPy documents for a subclass to define. They broadcast, where
the public ones expand every argument first and take several times as long.
"""

import copy
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lostat.core.arguments import FloatArray

_HALVINGS, _SECANTS = 24, 4
_PATCHING = threading.RLock()
_ELEMENTWISE = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf")
_METHODS = {
    (base, name): getattr(base, name)
    for base in (stats.rv_continuous, stats.rv_discrete)
    for name in _ELEMENTWISE
    if hasattr(base, name)
}


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings that SciPy gives at the extreme parameters that a search tries."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def defines(distribution: Any, method: str) -> bool:
    """Tell whether a distribution has its own formula, and not SciPy's slow general one."""
    base = stats.rv_discrete if isinstance(distribution, stats.rv_discrete) else stats.rv_continuous
    return getattr(type(distribution), f"_{method}") is not getattr(base, f"_{method}")


def standard(distribution: Any, method: str, z: FloatArray, shapes: FloatArray) -> FloatArray:
    """Apply a method of the standard law to rows of `z`, which lie strictly inside its support."""
    try:
        return _apply(distribution, method, z, shapes.T[:, :, None])
    except ArithmeticError:  # Boost raises for an extreme shape, which must not fail other rows
        if len(z) == 1:
            return np.full(z.shape, np.nan)
    shapes = np.broadcast_to(shapes, (len(z), shapes.shape[1]))
    halves = zip(np.array_split(z, 2), np.array_split(shapes, 2), strict=True)
    return np.concatenate([standard(distribution, method, *half) for half in halves])


def broadcast(
    distribution: Any, method: str, z: FloatArray, shapes: Sequence[FloatArray]
) -> FloatArray:
    """Apply a method of the standard law to `z`, with shapes that broadcast against it."""
    try:
        return _apply(distribution, method, z, shapes)
    except ArithmeticError:
        table = np.reshape(np.broadcast_arrays(z, *shapes), (len(shapes) + 1, -1)).T
        return standard(distribution, method, table[:, :1], table[:, 1:]).reshape(z.shape)


def quantile(frozen: Any, method: str, q: Any) -> Any:
    """Call `ppf` or `isf`, for one level without the checks that take most of its time."""
    shapes, (loc, scale) = frozen.args, frozen.kwds.values()
    if not (isinstance(q, float) and 0 < q < 1 and np.ndim(loc)):
        return getattr(frozen.dist, method)(q, *shapes, loc=loc, scale=scale)
    found = broadcast(frozen.dist, method, np.full(len(loc), q), shapes)
    return np.where(are_valid(frozen.dist, shapes) & (scale > 0), loc + scale * found, np.nan)


def log_survivals(
    distribution: Any, z: FloatArray, shapes: Sequence[FloatArray], low: Any, high: Any
) -> FloatArray:
    """Return the log chance of exceeding each `z`, which may lie outside the support."""
    if defines(distribution, "logsf"):
        logs = broadcast(distribution, "logsf", z, shapes)
    else:  # SciPy's general form finds the median first
        logs = np.log(broadcast(distribution, "sf", z, shapes))
    is_certain = z < low if isinstance(distribution, stats.rv_discrete) else z <= low
    return np.where(is_certain, 0.0, np.where(z >= high, -np.inf, logs))


def are_valid(distribution: Any, shapes: Any) -> Any:
    """Tell which shapes the distribution allows."""
    return np.asarray(distribution._argcheck(*shapes), bool)  # noqa: SLF001 (SciPy's hook)


def support(distribution: Any, shapes: Any) -> tuple[Any, Any]:
    """Return the ends of the standard law's support."""
    return distribution._get_support(*shapes)  # noqa: SLF001 (SciPy's hook)


def arguments(frozen: Any) -> list[Any]:
    """Return a frozen distribution's shapes, then its loc and its scale."""
    shapes, loc, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)  # noqa: SLF001
    return [*shapes, loc, scale]


def whole(distribution: Any, shapes: Sequence[FloatArray]) -> list[Any]:
    """Return the shapes with the counts among them as integers, which SciPy's samplers need."""
    counts = [is_whole for *_, is_whole in shape_domains(distribution)]
    pairs = zip(shapes, counts, strict=True)
    return [x.astype(int) if is_whole and not (x % 1).any() else x for x, is_whole in pairs]


def shared(distribution: Any) -> Any:
    """Return SciPy's own instance of a distribution, of which each frozen one has a copy."""
    own = getattr(stats, str(distribution.name), None)
    return own if type(own) is type(distribution) else distribution


def quick_freezing() -> AbstractContextManager[None]:
    """Let distributions that are frozen in the block share their family, and not copy it.

    The copy rebuilds a docstring, which takes many times as long as a typical law's arithmetic.
    Such a distribution works as any other does, should another thread freeze one meanwhile.
    """

    def freeze(self: Any, dist: Any, *args: Any, **kwds: Any) -> None:
        self.dist, self.args, self.kwds = dist, args, kwds
        self.a, self.b = support(dist, arguments(self)[:-2])

    return _patched({(stats.distributions.rv_frozen, "__init__"): freeze})


def keeping(kind: type[np.ndarray]) -> AbstractContextManager[None]:
    """Let densities and tail areas in the block return this kind of array, if they are given one.

    SciPy returns plain arrays. Calls with no such argument, as another thread's, do not change.
    """

    def keep(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwds: Any) -> Any:
            found = method(*args, **kwds)
            is_given = any(isinstance(x, kind) for x in (*args, *kwds.values()))
            return found.view(kind) if is_given else found

        return call

    return _patched({place: keep(method) for place, method in _METHODS.items()})


@contextmanager
def _patched(methods: dict[tuple[type, str], Any]) -> Iterator[None]:
    """Replace some methods of SciPy's classes, in one thread at a time, until the block ends."""
    with _PATCHING:
        originals = {place: getattr(*place) for place in methods}
        try:
            for place, method in methods.items():
                setattr(*place, method)
            yield
        finally:
            for place, method in originals.items():
                setattr(*place, method)


def _apply(distribution: Any, method: str, z: FloatArray, columns: Any) -> FloatArray:
    """Call a method of the standard law, by SciPy's unchecked form if that works."""
    if distribution is stats.bernoulli and method == "logpmf":  # SciPy's is the binomial's
        return np.log(np.where(z == 1, columns[0], 1 - columns[0]))
    if type(distribution).__module__.startswith("scipy."):
        try:
            values = getattr(distribution, f"_{method}")(z, *columns)
        except (IndexError, TypeError, ValueError):
            pass  # this formula does not broadcast
        else:
            if np.shape(values) == z.shape:
                return np.asarray(values, dtype=float)
    return np.asarray(getattr(distribution, method)(z, *columns), dtype=float)


def with_quick_quantiles(frozen: Any) -> Any:
    """Let a frozen distribution, which has its own copy of the family, find quantiles together."""
    if isinstance(frozen.dist, stats.rv_continuous) and not defines(frozen.dist, "ppf"):
        frozen.dist._ppf = partial(invert, copy.copy(frozen.dist))  # noqa: SLF001 (SciPy's hook)
    return frozen


def invert(distribution: Any, levels: FloatArray, *shapes: ArrayLike) -> FloatArray:
    """Return the standard law's quantiles by one search for all, where SciPy has one for each."""
    levels, *columns = np.broadcast_arrays(levels, *shapes)
    wanted = levels.reshape(-1, 1)
    table = np.reshape(columns, (len(columns), levels.size)).T.astype(float)
    with quietly():
        ends = np.reshape(
            [end + np.zeros(levels.size) for end in distribution.support(*table.T)], (2, -1, 1)
        )
        low, high = np.clip(np.arcsinh(ends), -50, 50)
        below, above = -wanted, 1 - wanted
        for step in range(_HALVINGS + _SECANTS):
            share = 0.5 if step < _HALVINGS else np.nan_to_num(below / (below - above))
            middle = low + share * (high - low)
            excess = standard(distribution, "cdf", np.sinh(middle), table) - wanted
            short = (excess < 0) | (np.isnan(excess) & (middle < 0))
            low, below = np.where(short, middle, low), np.where(short, excess, below)
            high, above = np.where(short, high, middle), np.where(short, above, excess)
    return np.asarray(np.where(np.isnan(excess), np.nan, np.sinh(middle)).reshape(levels.shape))


def shape_domains(distribution: Any) -> list[tuple[str, float, float, bool]]:
    """Return each shape's name, its limits, and whether it is a whole number."""
    if not distribution.numargs:
        return []
    if hasattr(distribution, "_shape_info"):
        return [
            (shape.name, float(shape.endpoints[0]), float(shape.endpoints[1]), shape.integrality)
            for shape in distribution._shape_info()  # noqa: SLF001 (SciPy has no public form)
        ]
    # SciPy takes a shape to be positive unless the class has a check of its own.
    low = -np.inf if defines(distribution, "argcheck") else 0.0
    return [(name.strip(), low, np.inf, False) for name in distribution.shapes.split(",")]


def censored_parts(data: stats.CensoredData) -> dict[str, FloatArray]:
    """Return the values of each kind, which `CensoredData` has no public way to give."""
    return {kind: getattr(data, f"_{kind}") for kind in ("uncensored", "right", "left", "interval")}
