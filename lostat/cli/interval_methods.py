"""The methods of `lostat interval`: each as a function of the data, and a model to audit it in."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import lostat
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError
from lostat.methods.parametric.model import Model
from lostat.study.definition.loading import load_from_file


@dataclass(frozen=True)
class Method:
    target: str
    compute: Callable[..., Any]  # takes `data` and `rng`
    model: Model | None = None


def choose(options: argparse.Namespace) -> Method:
    name = options.method
    common = {"confidence_level": options.confidence_level, "alternative": options.alternative}
    common |= {} if options.resamples is None else {"n_resamples": options.resamples}
    if name == "conditional":
        return Method("the centre", partial(_conditional, common))
    if name.startswith("el-") and ".py" not in name:
        function = getattr(lostat.empirical, name.removeprefix("el-"))
        common |= {"calibration": options.calibration or "chi2"}
        target = f"the {name.removeprefix('el-')}"
        if name == "el-quantile":
            common["q"] = _q(options)
            target = f"the {_q(options):g} quantile"
        return Method(target, lambda data, rng: function(data, rng=rng, **common))
    model: Model
    if name == "multinomial-max":
        target, model = "the largest probability", lostat.models.MultinomialMax()
    elif name == "weibull-location":
        parameter = options.parameter or "location"
        target, model = f"the Weibull {parameter}", lostat.models.WeibullLocation(parameter)
    elif name == "argmin":
        target, model = "the x at which the curve is lowest", lostat.models.RegressionArgmin()
    else:
        target, model = "the model's target", load_from_file(name, Model)
    return Method(target, lostat.LOCI(model, **common), model)


def audit(method: Method, data: Any, options: argparse.Namespace) -> Any:
    """Audit the method, and beside a model's LOCI its bootstrap."""
    model = method.model
    methods = {options.method if model is None else "loci": method.compute}
    if model is not None:
        methods["bootstrap"] = lambda data, rng: lostat.bootstrap.interval(
            data,
            model,
            confidence_level=options.confidence_level,
            alternative=options.alternative,
            rng=rng,
        )
    return lostat.audit(
        data,
        model or _resampling_model(data, options),
        methods,
        confidence_level=options.confidence_level,
        workers=options.workers,
        rng=options.seed,
        **({} if options.replications is None else {"replications": options.replications}),
    )


def _q(options: argparse.Namespace) -> float:
    return 0.5 if options.q is None else float(options.q)


def _conditional(common: dict[str, Any], data: Any, rng: Any) -> Any:
    if not isinstance(data, tuple):
        return lostat.conditional.interval(data, rng=rng, **common)
    x, y = data
    return lostat.conditional.interval(y, np.column_stack([np.ones(len(y)), x]), rng=rng, **common)


def _resampling_model(data: Any, options: argparse.Namespace) -> Model:
    """For a method with no model: the sample's own shape, slightly smoothed, moved or stretched."""
    from scipy import optimize, special

    if isinstance(data, tuple):
        raise UsageError("--audit does not cover a regression; use lostat.audit with a Model")
    name, q = options.method, _q(options)
    centred = data - data.mean()
    if name == "conditional":  # it assumes symmetry
        centred = np.concatenate([centred, -centred])
    # Without some noise the resamples would be full of ties that new data would not have.
    noise = float(np.median(np.diff(np.unique(centred)))) if np.ptp(centred) else 0.0
    if not noise:
        raise UsageError("--audit needs data that are not constant")
    spread, shift = np.sqrt(centred.var() + noise**2), 0.0
    if name == "el-quantile":
        ends = centred.min() - 40 * noise, centred.max() + 40 * noise
        shift = optimize.brentq(
            lambda x: special.ndtr((x - centred) / noise).mean() - q, *ends, xtol=1e-9 * noise
        )

    def simulate(theta: FloatArray, data: FloatArray, rng: np.random.Generator) -> FloatArray:
        drawn = rng.choice(centred, len(data)) + rng.normal(0, noise, len(data))
        if name == "el-variance":
            return np.asarray(drawn * np.sqrt(theta[0]) / spread)
        return np.asarray(drawn - shift + theta[0])

    fits: dict[str, Any] = {"el-variance": np.var, "el-quantile": partial(np.quantile, q=q)}
    bounds = [(0.0 if name == "el-variance" else None, None)]
    return Model(fits.get(name, np.mean), simulate, lambda theta: theta[0], bounds=bounds)
