"""`lostat.Model`: a problem given as plain functions, and the constructors that write them.

A constructor loads its family when it is called, since that loads SciPy's distributions and numba.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lostat.core.arguments import FloatArray
from lostat.methods.parametric import model as base
from lostat.methods.parametric.model import Function
from lostat.methods.tilting.model import SampleModel

if TYPE_CHECKING:
    from lostat.methods.families.base import Family


class Model(base.Model):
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

    @staticmethod
    def from_law(law: Function, target: Any, *, start: Any, bounds: Any = None) -> "Model":
        """Build the model of independent observations, whose distribution is a function of theta.

        The data are an array, or right-censored times as the tuple ``(times, is_censored)``.

        Parameters
        ----------
        law : callable
            ``law(theta)`` returns a frozen SciPy distribution. Its parameters may be arrays, with
            an entry for each observation. Names and positions both index theta.
        target : str or callable
            A parameter's name, or a function of one theta. A list of names or a mapping gives
            several targets.
        start : mapping or sequence
            First guesses, at which the data must be possible. A mapping names the parameters.
        bounds : sequence of (low, high) or mapping, optional
            One pair for each parameter, or for some by name; None means no bound.

        Examples
        --------
        >>> import lostat
        >>> from scipy import stats
        >>> on_off = lostat.Model.from_law(
        ...     lambda t: stats.poisson([t["signal"] + t["background"], 5 * t["background"]]),
        ...     "signal",
        ...     start={"signal": 1, "background": 1},
        ...     bounds=[(0, None), (0, None)],
        ... )
        >>> round(lostat.interval([8, 15], on_off, rng=1).estimate, 3)
        5.0
        """
        from lostat.methods.families.law import Law

        return FamilyModel(Law(law, start, bounds), target, "from_law(")

    @staticmethod
    def from_curve(
        f: Function,
        x: Any,
        target: Any,
        *,
        start: Any,
        bounds: Any = None,
        sigma: Any = None,
        absolute_sigma: bool = False,
    ) -> "Model":
        """Build the model of a curve with normal errors, as `scipy.optimize.curve_fit` fits it.

        The data are y. Theta has the names in the signature of `f`, then ``scale``, the residual
        variance, which is left out of `start` and `bounds`.

        Parameters
        ----------
        f : callable
            ``f(x, *parameters)`` returns the mean of each observation.
        x : object
            The predictors.
        target : str or callable
            A parameter's name, or a function of one theta. A list of names or a mapping gives
            several targets.
        start : mapping or sequence
            First guesses, at which the data must be possible. A mapping names the parameters.
        bounds : sequence of (low, high) or mapping, optional
            One pair for each parameter, or for some by name; None means no bound.
        sigma : array_like, optional
            The errors' relative standard deviations, or their covariance matrix.
        absolute_sigma : bool
            If true, `sigma` is the errors' own size, and theta has no ``scale``.

        Examples
        --------
        >>> import lostat
        >>> def rate(s, vmax, km):
        ...     return vmax * s / (km + s)
        >>> lostat.Model.from_curve(rate, [1, 2, 4, 8], "km", start=[10, 1]).names
        ('vmax', 'km', 'scale')
        """
        from lostat.methods.families.curve import Curve

        return FamilyModel(Curve(f, x, start, bounds, sigma, absolute_sigma), target, "from_curve(")

    @staticmethod
    def from_likelihood(
        log_likelihood: Function,
        simulate: Function,
        target: Any,
        *,
        start: Any,
        bounds: Any = None,
        vectorized: bool = False,
    ) -> "Model":
        """Build the model of any data that have a log likelihood and can be simulated.

        Parameters
        ----------
        log_likelihood : callable
            ``log_likelihood(theta, data)`` returns a number, or terms to be summed. −∞ marks theta
            as impossible. Names and positions both index theta.
        simulate : callable
            ``simulate(theta, data, rng)`` draws one data set like `data`.
        target : str or callable
            A parameter's name, or a function of one theta. A list of names or a mapping gives
            several targets.
        start : mapping or sequence
            First guesses, at which the data must be possible. A mapping names the parameters.
        bounds : sequence of (low, high) or mapping, optional
            One pair for each parameter, or for some by name; None means no bound.
        vectorized : bool
            If true, ``simulate(theta, data, rng, size)`` returns a stack of data sets, and
            `log_likelihood` gets such a stack with a row of theta for each.

        Examples
        --------
        >>> import lostat
        >>> import numpy as np
        >>> model = lostat.Model.from_likelihood(
        ...     lambda t, x: -np.log(t["mean"]) - x / t["mean"],
        ...     lambda t, x, rng: rng.exponential(t["mean"], len(x)),
        ...     "mean",
        ...     start={"mean": 1},
        ...     bounds=[(0, None)],
        ... )
        >>> round(lostat.interval([0.3, 2.1, 0.9, 1.4, 0.3], model, rng=1).estimate, 3)
        1.0
        """
        from lostat.methods.families.written import Written

        family = Written(log_likelihood, simulate, start, bounds, bool(vectorized))
        return FamilyModel(family, target, "from_likelihood(")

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
        from lostat.methods.families.distributions.model import Distribution

        family = Distribution(distribution, fixed)
        if isinstance(target, str) and target in (fixed or {}):
            raise ValueError(f"the target {target!r} is fixed, so there is nothing to estimate")
        return FamilyModel(family, target, f"from_scipy({family.laws.name}, ")

    @staticmethod
    def from_statsmodels(fit: Any, target: Any) -> "Model":
        """Build the model of a regression's response, ``fit.model.endog``, given its predictors.

        Parameters
        ----------
        fit : statsmodels results
            Of OLS, WLS, Logit, Probit, Poisson, a negative binomial or zero-inflated model,
            OrderedModel, MNLogit, BetaModel, AutoReg, PHReg, MixedLM, or a binomial, Poisson,
            negative binomial, gamma or Gaussian GLM. Theta is its parameters, then any variances.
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
        from lostat.methods.families.regressions.reading import read_fit

        return FamilyModel(read_fit(fit), target, "from_statsmodels(")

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

        References
        ----------
        Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
        Statistics* 11, 2295–2320, Example 4.2.

        Examples
        --------
        >>> import lostat
        >>> model = lostat.Model.from_sample(lambda x, w: w @ x, vectorized=True)
        >>> lostat.interval([0.5, 1.0, 0.25, 2.5, 0.75, 1.5, 1.25, 2.25], model, rng=1).estimate
        1.25
        """
        return _SampleModel(statistic, vectorized)


class _SampleModel(SampleModel, Model):
    """The model of `Model.from_sample`."""


class FamilyModel(Model):
    """The `Model` of a likelihood `Family` and a target, as the ``from_*`` constructors build."""

    def __init__(self, family: "Family", target: Any, call: str) -> None:
        from lostat.methods.families.base import read_target

        self.family, self._call, targets = family, call, read_target(target, family)
        super().__init__(
            family.fit if family.vectorized else self._fit_one,
            family.simulate if family.vectorized else self._simulate_one,
            targets,
            bounds=list(map(tuple, family.bounds.T.tolist())),
            constraint=family.constraint,
            target_bounds=None if isinstance(targets, Mapping) else family.limits(targets),
            names=family.names,
            vectorized=family.vectorized,
        )

    def __repr__(self) -> str:
        return f"Model.{self._call}names={self.names!r})"

    def coerce_data(self, data: Any) -> Any:
        return self.family.coerce_data(data)

    def fit_notes(self, data: Any, theta: FloatArray) -> Sequence[str]:
        return self.family.fit_notes(data, theta)

    def works_at(self, theta: FloatArray) -> bool | None:
        return self.family.works_at(theta)

    def fit_list(self, data_sets: list[Any], start: FloatArray) -> FloatArray:
        """Fit resamples that cannot be stacked. One search for all is far quicker than one each."""
        return self.family.fit(data_sets, start)

    def _fit_one(self, data: Any, start: FloatArray | None = None) -> FloatArray:
        return self.family.fit([data], start)[0]

    def _simulate_one(self, theta: FloatArray, data: Any, rng: Any) -> Any:
        return self.family.simulate(theta, data, rng, 1)[0]
