"""Quick checks for the slips in a model or its data that would give a wrong interval silently.

They cost a few simulated data sets, and refuse only what is surely wrong. `check_model` is the
thorough check.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.engine import Engine, Measure
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.stacks import Stack

_STACK = 5
# A rare event, such as one success in a sample, shows in this many data sets if the data had one.
_MANY = 30
_DEEPEST = 6  # objects may refer to each other in a circle


def own_copy(data: Any) -> Any:
    """Return a copy of the data, for a model that may change them.

    What cannot be copied is shared.
    """
    try:
        return copy.deepcopy(data)
    except (TypeError, copy.Error):
        return data


def check_unchanged(data: Any, original: Any) -> None:
    """Refuse a model whose functions have written to their copy of the data."""
    if not same(original, data):
        raise ValueError(
            "the model's fit, or another of its functions, changes the data that it is given. "
            "Work on a copy"
        )


def check_missing(data: Any, simulated: Sequence[Any] = ()) -> None:
    """Refuse missing values in a part of the data that has none in the simulated data sets."""
    others = [dict(_missing(sample)) for sample in simulated]
    for part, count in _missing(data):
        if count and not any(other.get(part, sum(other.values())) for other in others):
            raise ValueError(
                f"data{part} has {count} missing value{'s' * (count > 1)} (NaN), and the model "
                "simulates none, so its data sets would be larger than yours. Drop those rows"
            )


def check_simulate(engine: Engine, theta: FloatArray) -> None:
    """Refuse a `simulate` that ignores theta or `rng`, or fills in the data's missing values."""
    if (drawn := _draw(engine, theta, 0, 2)) is None:
        return  # the search says why
    if any(count for _, count in _missing(engine.data)):
        check_missing(engine.data, _draw(engine, theta, 0, _MANY) or drawn)
    if not same(drawn, _draw(engine, theta, 0, 2)):
        raise ValueError(
            "simulate gives different data from the same seed. Draw every random number from "
            "its rng"
        )

    def alike(first: FloatArray, second: FloatArray, seed: int) -> bool:
        """Tell whether data drawn at `first` with seed 0 equal those at `second` with `seed`."""
        pairs = ((_draw(engine, first, 0, n), _draw(engine, second, seed, n)) for n in (2, _MANY))
        return all(a is not None and same(a, b, unknown=False) for a, b in pairs)

    # The law may be degenerate at the fit, as for a count of zero, so other thetas decide.
    if not len(others := _around(engine, theta, (0.1, 1.0, 10.0))):
        return
    if all(alike(theta, other, 0) for other in others):
        raise ValueError(
            "simulate gives the same data at every theta. It must draw from the law at theta"
        )
    if alike(theta, theta, 1):
        usable = [other for other in others if _draw(engine, other, 0, 2) is not None]
        if usable and all(alike(other, other, 1) for other in usable):
            raise ValueError("simulate gives the same data whatever its rng. Draw from rng")


def check_target(engine: Engine, theta: FloatArray) -> None:
    """Refuse a target that does not depend on theta."""
    points = _around(engine, theta, np.geomspace(0.01, 1e8, 11).tolist())
    values = engine.targets_or_nan(np.vstack([theta, points]))
    if len(points) and np.isfinite(values[0]) and (values == values[0]).all():
        raise ValueError(
            f"the target is {values[0]:g} at every theta. It must be a function of theta, and "
            "not of the data or of their fit"
        )


@np.errstate(all="ignore")
def check_stacks(
    engine: Engine, theta: FloatArray, statistic: Callable[..., Any] | None = None
) -> None:
    """Refuse a vectorized function whose answer for one data set depends on the others."""
    model = engine.model
    if not model.vectorized or _draw(engine, theta, 0, _STACK) is None:
        return
    measures: dict[str, Measure] = {"fit": engine.fits}
    functions = {"estimate": model.estimate, "standard_error": model.standard_error}
    if statistic is not None:
        value = engine.target(theta)
        functions["statistic"] = lambda data: statistic(data, value)
    for name, function in functions.items():
        if callable(function):
            measures[name] = partial(engine.scalars, name, function)
    stack = next(engine.stacks(theta.copy(), _STACK, np.random.default_rng(0)))
    singles = [Stack(Stack.of_one(x, True).data, 1, True, theta) for x in stack.members()]
    for name, measure in measures.items():
        together = measure(stack)
        if _mostly_differ(together, np.array([measure(single)[0] for single in singles])):
            raise ValueError(
                f"the vectorized {name} disagrees with itself: a data set gets one answer alone "
                "and another in a stack. Look for a missing or wrong axis"
            )
        if name == "fit" and len(fits := finite_rows(together)):
            alone = np.concatenate([engine.targets_or_nan(fit[None]) for fit in fits])
            if _mostly_differ(engine.targets_or_nan(fits), alone):
                raise ValueError(
                    "the vectorized target mixes the rows of a stack. Index as theta[:, 0]"
                )


def same(a: Any, b: Any, *, unknown: bool = True, depth: int = _DEEPEST) -> bool:
    """Compare data of any kind. `unknown` is the answer for what cannot be looked into."""
    inner = partial(same, unknown=unknown, depth=depth - 1)
    if a is None or b is None or a is b:
        return a is b
    if not depth:
        return unknown
    if isinstance(a, Mapping):
        return a.keys() == b.keys() and all(inner(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(inner, a, b))
    if hasattr(a, "equals"):  # pandas
        return bool(a.equals(b))
    if hasattr(a, "__array__") or isinstance(a, int | float | str):
        a, b = np.asarray(a), np.asarray(b)
        if a.dtype == object and a.shape == b.shape:
            return all(map(inner, a.flat, b.flat))
        return a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all())
    if callable(a) or not getattr(a, "__dict__", None):
        return unknown
    # An attribute that only `b` has may be a cache.
    return all(inner(value, vars(b).get(name)) for name, value in vars(a).items())


def _missing(data: Any, part: str = "") -> Iterator[tuple[str, int]]:
    """Yield the index of each array or column in the data, and how many values it lacks."""
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        for key, each in data.items():
            yield from _missing(each, f"{part}[{key!r}]")
    elif isinstance(data, tuple) or (isinstance(data, list) and any(map(_is_array, data))):
        for index, each in enumerate(data):
            yield from _missing(each, f"{part}[{index}]")
    elif hasattr(data, "isna"):
        yield part, int(data.isna().sum())
    elif isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        yield part, int((np.ma.getmask(data) | np.isnan(np.ma.getdata(data))).sum())
    elif isinstance(data, list):
        yield part, sum(x is None or (isinstance(x, float) and x != x) for x in data)


def _is_array(data: Any) -> bool:
    return isinstance(data, list) or getattr(data, "ndim", 0) > 0


@np.errstate(all="ignore")
def _draw(engine: Engine, theta: FloatArray, seed: int, count: int) -> list[Any] | None:
    """Return some simulated data sets one by one, or None if the model fails at theta."""
    try:
        stacks = engine.stacks(theta.copy(), count, np.random.default_rng(seed))
        return [own_copy(sample) for stack in stacks for sample in stack.members()]
    except Exception:
        return None


def _around(engine: Engine, theta: FloatArray, sizes: Sequence[float]) -> FloatArray:
    """Return other thetas in the parameter space, at these multiples of its own size and of one."""
    moves = np.random.default_rng(0).standard_normal((len(sizes), 3, len(theta)))
    moves *= np.multiply.outer(sizes, [np.abs(theta), np.abs(theta), np.ones(len(theta))])
    points = engine.space.nearest(theta + np.hstack([moves, -moves]).reshape(-1, len(theta)))
    return points[engine.space.contains(points) & (points != theta).any(axis=1)]


def _mostly_differ(a: FloatArray, b: FloatArray) -> bool:
    """Tell whether most rows differ. A few may, as an iterative fit can stop elsewhere."""
    slack = 1e-3 * np.ptp(np.where(np.isfinite(b), b, 0), axis=0) + 1e-6 * np.abs(b)
    differ = (np.abs(a - b) > slack).reshape(len(b), -1).any(axis=1)
    return bool(2 * differ.sum() > len(b))
