"""The constructors' models, through the methods that take a Model."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import lostat

pytestmark = pytest.mark.filterwarnings("ignore::lostat.LostatWarning")

RNG = np.random.default_rng(4)
SPECTOR = sm.datasets.spector.load_pandas().data
LOGIT = smf.logit("GRADE ~ GPA + TUCE + PSI", SPECTOR).fit(disp=0)
OLS = smf.ols("GPA ~ TUCE", SPECTOR[:10]).fit()
LIVES = RNG.weibull(2, 23)
CENSORED = stats.CensoredData.right_censored(np.minimum(LIVES, 0.7), LIVES > 0.7)
YIELDS = RNG.normal(0, 1.5, (6, 1)) + RNG.normal(size=(6, 5))
MIXED = sm.MixedLM(YIELDS.ravel(), np.ones(30), np.repeat(np.arange(6), 5)).fit()
AT_ZERO = {"loc": 0}
PROBLEMS = {
    "maxima": (LIVES, lostat.Model.from_scipy(stats.genextreme, lambda law: law.isf(0.1))),
    "censored": (CENSORED, lostat.Model.from_scipy(stats.weibull_min, "c", fixed=AT_ZERO)),
    "counts": ([0, 3, 1, 2], lostat.Model.from_scipy(stats.poisson, "mu")),
    "ols": (OLS.model.endog, lostat.Model.from_statsmodels(OLS, "scale")),
    "logit": (SPECTOR.GRADE, lostat.Model.from_statsmodels(LOGIT, "GPA")),
    "mixed": (MIXED.model.endog, lostat.Model.from_statsmodels(MIXED, "icc")),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_model_passes_the_checks_and_serves_loci(name):
    data, model = PROBLEMS[name]
    lostat.check_model(model, data, rng=1)
    result = lostat.loci(data, model, n_resamples=100, rng=1)
    assert result.confidence_interval.low < result.estimate < result.confidence_interval.high


def test_censored_data_can_be_audited():
    data, model = PROBLEMS["censored"]

    def bootstrap(data, rng):
        return lostat.bootstrap.interval(data, model, n_resamples=100, rng=rng)

    audit = lostat.audit(data, model, {"bootstrap": bootstrap}, replications=10, workers=0, rng=1)
    assert 0.4 < audit.summary().coverage.item() <= 1


def test_several_targets_by_name():
    model = lostat.Model.from_statsmodels(OLS, ["TUCE", "scale"])
    results = lostat.bootstrap.interval(OLS.model.endog, model, n_resamples=200, rng=1)
    assert results["TUCE"].estimate == pytest.approx(OLS.params["TUCE"])
    assert results["scale"].estimate == pytest.approx(OLS.scale)
