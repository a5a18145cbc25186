"""`lostat.lrtest`: the likelihood ratio of nested models, simulated at the smaller one's fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lostat.core.arguments import Seed, check_count, random_generator
from lostat.core.notes import note
from lostat.methods.inversion.simulation import each_warning_once
from lostat.methods.model import FamilyModel, Model
from lostat.methods.parametric.engine import draw_seed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import N_RESAMPLES
from lostat.methods.parametric.parallel import Workers, read_workers
from lostat.methods.parametric.pvalues import monte_carlo_pvalue
from lostat.methods.results import Result

if TYPE_CHECKING:
    from lostat.methods.families.base import Family


@dataclass(frozen=True, repr=False)
class RatioTestResult(Result):
    """The result of `lrtest`.

    Attributes
    ----------
    statistic : float
        Twice the difference of the maximum log likelihoods, the larger model's less the smaller's.
    pvalue : float
    monte_carlo_error : float
        How much the p-value varies over seeds.
    n_simulated, n_failed : int
        The data sets simulated, and those that either model could not fit.
    notes : tuple of str
        Anything that weakens the result. Each is also raised as a `LostatWarning`.
    """

    statistic: float
    pvalue: float
    monte_carlo_error: float
    n_simulated: int
    n_failed: int
    notes: tuple[str, ...]
    _shown = ("statistic", "pvalue", "monte_carlo_error")


def lrtest(
    smaller: Any,
    larger: Any,
    *,
    data: Any = None,
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
    workers: Workers = 1,
) -> RatioTestResult:
    """Test a model against a larger one that nests it, by simulating their likelihood ratio.

    It does not rest on χ², so it serves small samples, and a variance or a mixture's weight on its
    bound. The resamples are drawn at the smaller model's fit.

    Parameters
    ----------
    smaller, larger : statsmodels results or Model
        Two fits to the same responses, or two models with likelihoods, whose targets play no part.
        Mixed models are compared by REML if both were fitted so with the same fixed effects, and
        otherwise by maximum likelihood.
    data : object, optional
        The data, which two `Model`s need. Fits have their own.
    n_resamples : int
    rng : int or numpy.random.Generator, optional
    workers : int, concurrent.futures.Executor or dask.distributed.Client
        As for `interval`. The result does not depend on it.

    Returns
    -------
    RatioTestResult

    Examples
    --------
    >>> import lostat
    >>> import statsmodels.api as sm
    >>> y, X = [2, 1, 5, 6, 9, 8], sm.add_constant(range(6))
    >>> lostat.lrtest(sm.OLS(y, X[:, :1]).fit(), sm.OLS(y, X).fit(), rng=1).pvalue < 0.05
    True
    """
    from lostat.methods.inversion.ratio_sampling import RatioSampler

    count, workers = check_count("n_resamples", n_resamples), read_workers(workers)
    families = _on_one_criterion(_family("smaller", smaller), _family("larger", larger))
    if len(families[0].names) > len(families[1].names):
        sizes = [len(family.names) for family in families]
        raise ValueError(
            f"the smaller model has {sizes[0]} parameters and the larger {sizes[1]}; give the "
            "smaller first"
        )
    data = _shared_data(*families) if data is None else data
    doubts = families[1].check_holds(families[0])
    with each_warning_once(), np.errstate(all="ignore"):
        sampler = RatioSampler(*families, data, draw_seed(random_generator(rng)))
        ratios = sampler.simulate(count, workers)
    fitted = ratios[~np.isnan(ratios)]
    if 2 * len(fitted) < count:
        raise RuntimeError(
            f"{count - len(fitted)} of {count} data sets simulated from the smaller model could "
            "not be fitted. Check that its simulator and both likelihoods are of the same data"
        )
    reached = np.count_nonzero(fitted >= sampler.observed - sampler.tie)
    pvalue, error = monte_carlo_pvalue(reached, len(fitted))
    notes = (*map(note, [*doubts, *sampler.notes(fitted)]), *failure_notes(count - len(fitted)))
    return RatioTestResult(
        sampler.observed, float(pvalue), float(error), count, count - len(fitted), notes
    )


def _family(role: str, given: Any) -> "Family":
    """Return the family of a model or a fit. One with no likelihood is refused."""
    if isinstance(given, FamilyModel):
        family = given.family
    elif isinstance(given, Model):
        raise TypeError(
            f"the {role} model has no likelihood. Write it with Model.from_law, from_curve or "
            "from_likelihood, or test it with lostat.lot"
        )
    else:
        from lostat.methods.families.regressions.reading import read_fit

        family = read_fit(given)
    if family.statistic_name != "signed likelihood root" and not hasattr(family, "restricted"):
        raise ValueError(
            f"the {role} model has no likelihood ratio: its intervals rest on the "
            f"{family.statistic_name}"
        )
    return family


def _on_one_criterion(smaller: Any, larger: Any) -> tuple["Family", "Family"]:
    """Return the two families, both by ML unless their REML likelihoods can be compared.

    REML likelihoods can be compared only with each other, and with the same fixed effects.
    """
    pair = smaller, larger
    if all(getattr(x, "restricted", False) for x in pair):
        both = np.hstack([x.predictors.basis for x in pair])
        if np.linalg.matrix_rank(both, 1e-8) == min(x.predictors.basis.shape[1] for x in pair):
            return pair
    smaller, larger = (x.with_reml(False) if getattr(x, "restricted", False) else x for x in pair)
    return smaller, larger


def _shared_data(*families: "Family") -> Any:
    """Return the response that the fits share, or refuse fits of different rows."""
    known = [family.observed for family in families if family.observed is not None]
    if not known:
        raise TypeError("lrtest needs data= to compare two Models")
    if not np.array_equal(np.squeeze(known[0]), np.squeeze(known[-1])):
        sizes = len(known[0]), len(known[-1])
        rows = f", with {sizes[0]} and {sizes[1]} rows" * (sizes[0] != sizes[1])
        raise ValueError(
            f"the two fits are of different responses{rows}. Both need the same response on the "
            "same scale, and the same rows in one order"
        )
    return known[0]
