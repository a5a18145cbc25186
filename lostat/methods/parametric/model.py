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
    """A parametric problem, given as plain functions.

    Parameters
    ----------
    fit : callable
        ``fit(data) -> theta``: a number, a sequence of numbers, or a dict or Series whose keys
        name them. With such keys the other functions may also index theta by name. A fit that
        fails on a resample may raise or give NaN, and one that diverges may give ±infinity.
        If it declares ``start``, it is given the theta that a resample was drawn at, and None
        for the observed data.
    simulate : callable
        ``simulate(theta, data, rng)`` draws one data set like `data`. If it also declares
        ``n``, it is given the sample size to draw, which m-out-of-n needs.
    target : callable or mapping, optional
        ``target(theta) -> float``, the scalar of interest. Required for intervals. With a mapping
        from names to such functions, an interval method returns a dict of results.
    estimate : callable, optional
        ``estimate(data) -> float``; by default ``target(fit(data))``.
    standard_error : callable, optional
        ``standard_error(data) -> float``, of the estimate. `lostat.interval` studentizes with it,
        and otherwise finds one by simulation.
    bounds : sequence of (low, high), mapping or callable, optional
        One pair for each parameter, or for some by name; None means no bound. A callable gets the
        data.
    constraint : callable, optional
        ``constraint(theta) -> bool``, true inside the parameter space.
    target_bounds : (low, high) or callable, optional
        Intervals are clipped to this range; by default to the range that `bounds` leaves the
        target. A callable gets the data.
    sample_size : callable, optional
        ``sample_size(data) -> int``; by default the length of the data, or of a tuple's last item.
    log_density : callable, optional
        ``log_density(theta, data) -> float``, for importance sampling.
    names : sequence of str or callable, optional
        The names of the parameters. A callable gets the data.
    vectorized : bool
        If true, ``simulate(theta, data, rng, size)`` returns `size` data sets stacked on a new
        first axis. The functions of the data then always get such a stack, and `target` a stack
        of thetas. In a tuple such as ``(X, y)`` only the last item is stacked.

    Attributes
    ----------
    default_neighborhood, default_design : optional
        What `loci` and `lot` use when the caller gives none.
    on_simplex : bool
        Whether the parameters are probabilities that sum to one.
    fit_is_trial_point : bool
        Whether `interval` must also keep the values that the statistic's law at the fit accepts,
        for a family that is trusted less away from the fit.
    common_support : bool or None
        Whether the data's support is the same at every theta. None leaves it to be probed.
    note_at_bound : str or None
        What `lostat.interval` says of a limit on a bound, if the truth can lie beyond the bounds.
        It follows "the lower limit" or "the upper limit".
    releases_gil : bool
        Whether the work is in compiled code, so that `workers` can be threads.

    Notes
    -----
    A subclass may define any of the parameters as a method or an attribute instead of passing it.
    It may also set the attributes above and override the methods below, which are all the hooks
    that the ready models use.

    Examples
    --------
    >>> import lostat
    >>> model = lostat.Model(
    ...     fit=lambda x: {"mean": max(x.mean(), 0.0), "sd": x.std(ddof=1)},
    ...     simulate=lambda theta, x, rng: rng.normal(theta["mean"], theta["sd"], len(x)),
    ...     target=lambda theta: theta["mean"],
    ...     bounds=[(0, None), (0, None)],
    ... )
    >>> lostat.loci([0.5, 1.5, 2.5, 3.5, 1.8, 2.2], model, n_resamples=200, rng=1).names
    ('mean', 'sd')
    """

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

    @staticmethod
    def from_sample(statistic: Function, *, vectorized: bool = False) -> "Model":
        """Build a model with no parametric family, whose laws are reweightings of the sample.

        The data are independent observations: a sample, the rows of a matrix, or a DataFrame.
        The level is approximate, and is not reached where the sample misses a heavy tail.

        Parameters
        ----------
        statistic : callable
            ``statistic(x, weights) -> float``, the target of the law that gives these
            probabilities to the rows of `x`. It must be smooth in them, which a quantile is not.
        vectorized : bool
            If true, `weights` is a matrix with a row for each law, and `statistic` returns a
            number for each row. That is many times faster.

        Returns
        -------
        Model
            Its one parameter is the target. It is a vectorized model in either case.

        Examples
        --------
        >>> import lostat
        >>> model = lostat.Model.from_sample(lambda x, w: w @ x, vectorized=True)
        >>> lostat.interval([0.5, 1.0, 0.25, 2.5, 0.75, 1.5, 1.25, 2.25], model, rng=1).estimate
        1.25
        """
        from lostat.methods.tilting.model import SampleModel

        return SampleModel(statistic, vectorized)

    def __repr__(self) -> str:
        unnamed = self.names is None or callable(self.names)
        return f"{type(self).__name__}({'' if unnamed else f'names={self.names!r}'})"

    @staticmethod
    def from_scipy(
        distribution: Any, target: Any, *, fixed: Mapping[str, float] | None = None
    ) -> "Model":
        """Build the model of a sample, or of right-censored `CensoredData`, from a distribution.

        It is fitted by maximum likelihood, or by product of spacings where that is unbounded.

        Parameters
        ----------
        distribution : scipy.stats.rv_continuous or rv_discrete
            Not frozen. Its free parameters are theta, in SciPy's order.
        target : str or callable
            A parameter's name, or a function of the frozen distribution. A list of names or a
            mapping gives several targets.
        fixed : mapping, optional
            Known parameters, such as ``{"loc": 0}``.

        Examples
        --------
        >>> import lostat
        >>> from scipy import stats
        >>> lostat.Model.from_scipy(stats.genextreme, lambda law: law.isf(0.01)).names
        ('c', 'loc', 'scale')
        """
        from lostat.methods.fitting.distributions.model import Distribution

        return Distribution(distribution, target, fixed)

    @staticmethod
    def from_statsmodels(fit: Any, target: Any) -> "Model":
        """Build the model of a regression's response, ``fit.model.endog``, given its predictors.

        Parameters
        ----------
        fit : statsmodels results
            Of OLS, WLS, Logit, Probit, Poisson, a binomial, Poisson, gamma or Gaussian GLM, or
            MixedLM with a random intercept. Theta is its coefficients, then any variances.
        target : str or callable
            A parameter's name, ``"icc"`` for a MixedLM, or a function of one theta, which names
            and positions both index. A list of names or a mapping gives several targets.

        Examples
        --------
        >>> import lostat
        >>> import statsmodels.api as sm
        >>> fit = sm.OLS([2, 1, 5, 6], sm.add_constant([1, 2, 3, 4])).fit()
        >>> lostat.Model.from_statsmodels(fit, "x1").names
        ('const', 'x1', 'scale')
        """
        from lostat.methods.fitting.regressions.reading import read_fit

        return read_fit(fit, target)

    def coerce_data(self, data: Any) -> Any:
        """Check the observed data, and return them as the functions take them.

        By default lists of numbers become arrays.
        """
        if type(data) is tuple:
            return tuple(_list_to_array(item) for item in data)
        return _list_to_array(data)

    def fit_notes(self, data: Any, theta: FloatArray) -> Sequence[str]:
        """Return what weakens the fit of the observed data, or raise an error to refuse it."""
        return ()

    def finite_fit(self, data: Any) -> FloatArray | None:
        """Return a theta to search from if the data's fit is infinite. None has one looked for."""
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
        """Tell whether a theta on one of the bounds can be simulated. None has it tried."""
        return None

    def needs_no_search(self, theta: FloatArray) -> bool:
        """Tell whether a neighborhood that holds this fit alone is meant, and needs no note."""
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

        None has it tried: it is exact if neither `rng` nor `n_resamples` changes its answer.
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

        It is a faster way for a statistic that the model knows. None leaves it to resampling.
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


def _list_to_array(data: Any) -> Any:
    if not isinstance(data, list | range) or not all(isinstance(x, Number | list) for x in data):
        return data
    try:
        array = np.asarray(data)
    except ValueError:  # ragged
        return data
    return array if array.dtype.kind in "biuf" else data
