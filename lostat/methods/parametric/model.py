"""What a user writes: how to fit a parametric problem, how to simulate it, and what to estimate."""

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.bounds import read_limits
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.pivots import resampled_quantiles

Limits: TypeAlias = tuple[float | None, float | None]
Function: TypeAlias = Callable[..., Any]


class Model:
    """The base of `lostat.Model`, which adds the constructors and documents the arguments."""

    # Typed loosely because a subclass may replace each with a method.
    fit: Any = None
    simulate: Any = None
    target: Any = None
    estimate: Any = None
    standard_error: Any = None
    bounds: Any = None
    constraint: Any = None
    target_bounds: Any = None
    sample_size: Any = None
    log_density: Any = None
    names: Any = None
    vectorized: bool = False

    default_neighborhood: Any = None
    default_design: Any = None
    on_simplex: bool = False
    fit_is_trial_point: bool = False
    note_at_bound: str | None = None
    common_support: bool | None = None
    releases_gil: bool = False

    def __init__(
        self,
        fit: Function | None = None,
        simulate: Function | None = None,
        target: Function | Mapping[str, Function] | None = None,
        *,
        estimate: Function | None = None,
        standard_error: Function | None = None,
        bounds: Sequence[Limits] | Mapping[str, Limits] | Function | None = None,
        constraint: Function | None = None,
        target_bounds: Limits | Function | None = None,
        sample_size: Callable[..., int] | None = None,
        log_density: Function | None = None,
        names: Sequence[str] | Function | None = None,
        vectorized: bool | None = None,
    ) -> None:
        functions = {
            "fit": fit,
            "simulate": simulate,
            "estimate": estimate,
            "standard_error": standard_error,
            "constraint": constraint,
            "sample_size": sample_size,
            "log_density": log_density,
        }
        targets = target.values() if isinstance(target, Mapping) and target else [target]
        for name, function in (*functions.items(), *(("target", each) for each in targets)):
            if function is not None and not callable(function):
                raise TypeError(f"the model's {name} must be a function; got {function!r}")
        others = {
            "target": target,
            "bounds": bounds,
            "target_bounds": target_bounds,
            "names": (names,) if isinstance(names, str) else names,
            "vectorized": vectorized,
        }
        for name, value in (functions | others).items():
            if value is not None:
                setattr(self, name, value)
        for name in ("fit", "simulate"):
            if getattr(self, name) is None:
                raise TypeError(f"a Model needs a {name} function")
        if self.target_bounds is not None and not callable(self.target_bounds):
            read_limits("target_bounds", self.target_bounds)

    def __repr__(self) -> str:
        unnamed = self.names is None or callable(self.names)
        return f"{type(self).__name__}({'' if unnamed else f'names={self.names!r}'})"

    def coerce_data(self, data: Any) -> Any:
        """Check the observed data, and return them as the functions take them.

        By default lists of numbers become arrays.
        """
        return lists_as_arrays(data)

    def fit_notes(self, data: Any, theta: FloatArray) -> Sequence[str]:
        """Return notes on what weakens the observed data's fit, or raise an error to refuse it."""
        return ()

    def finite_fit(self, data: Any) -> FloatArray | None:
        """Return a theta to search from if the data's fit is infinite, or None to look for one."""
        return None

    def signed_statistic(self) -> Function | None:
        """Return a statistic for `lostat.interval` to invert, or None to have it choose one.

        It is called as ``statistic(data, theta, fit)``, with the data's own fit, and should rise
        with the evidence that the target is greater than it is at theta, as the signed root of a
        likelihood ratio does. Only a vectorized model has one; `data` and `fit` are stacks.

        The statistic may have two attributes. ``has_poles`` tells that the set may go on beyond a
        pole of the target. ``held_fit(data, theta)`` gives the data's best fit with theta's target,
        around which to simulate when their own fit is infinite.
        """
        return None

    def works_at(self, theta: FloatArray) -> bool | None:
        """Tell whether a theta on a bound can be simulated; None if only trying it can tell."""
        return None

    def needs_no_search(self, theta: FloatArray) -> bool:
        """Tell whether it is intended that this fit is the only trial point, so no note is due."""
        return False

    def pivot_quantiles(
        self,
        points: FloatArray,
        data: Any,
        probabilities: FloatArray,
        *,
        n_resamples: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> FloatArray:
        """Return quantiles of ``target - estimate``, one row for each trial point.

        The quantile at t is inf{x : H(x) > t} (Xiong 2017, eq. 2.3). Every trial point starts
        from the same state of `rng`. Override it with an exact or a compiled version.

        An override must give each row the same bits whichever other points come with it,
        because a study cuts the points into blocks. It may leave out `n`, the size of the
        samples to draw when that differs from the data's; m-out-of-n then uses this version.
        """
        found = resampled_quantiles(Engine(self, data), points, probabilities, n_resamples, rng, n)
        failure_notes(*found.failures.sum(axis=0))
        return found.quantiles

    def quantiles_are_exact(self, data: Any, n_resamples: int) -> bool | None:
        """Tell whether an override of `pivot_quantiles` has no Monte Carlo error.

        With None this is tested: the override is exact if neither `rng` nor `n_resamples` changes
        its answer.
        """
        return None

    def tail_counts(
        self,
        points: FloatArray,
        data: Any,
        statistic: Function,
        observed: float,
        *,
        n_resamples: int,
        rng: np.random.Generator,
    ) -> FloatArray | None:
        """Count the resamples whose statistic reaches the observed one, at each trial point.

        Override this as a shortcut for a statistic that the model knows. None means resample.
        """
        return None


def check_is_model(model: Any, *, needs_target: bool) -> None:
    """Refuse anything but a Model that can serve a method with one result."""
    if not isinstance(model, Model):
        hint = f"; call it: {model.__name__}()" if isinstance(model, type) else ""
        raise TypeError(f"model must be a lostat.Model; got {type(model).__name__}{hint}")
    if needs_target and model.target is None:
        raise ValueError("an interval needs a model with a target: Model(..., target=...)")
    if needs_target and isinstance(model.target, Mapping):
        raise ValueError(
            f"this takes a model with one target, and this one has {list(model.target)}. "
            "lostat.interval, lostat.loci and lostat.bootstrap.interval take several"
        )


def split_targets(model: Any) -> dict[str, Model] | None:
    """Return a model for each of several named targets, or None if the target is not a mapping."""
    if not isinstance(model, Model) or not isinstance(model.target, Mapping):
        return None
    for name in ("estimate", "standard_error", "target_bounds"):
        if getattr(model, name) is not None:
            raise ValueError(
                f"{name} belongs to one target, so a model with several cannot have it"
            )
    models = {name: copy.copy(model) for name in model.target}
    for name, each in models.items():
        each.target = model.target[name]
    return models


def lists_as_arrays(data: Any) -> Any:
    """Return data in which a list of numbers, alone or in a tuple, is an array."""
    return tuple(map(_list_to_array, data)) if type(data) is tuple else _list_to_array(data)


def _list_to_array(data: Any) -> Any:
    if not isinstance(data, list | range) or not all(isinstance(x, Number | list) for x in data):
        return data
    try:
        array = np.asarray(data)
    except ValueError:  # ragged
        return data
    return array if array.dtype.kind in "biuf" else data
