"""What does a wrong baseline hazard do to the estimate of a hazard ratio?

The example of Morris, White and Crowther (2019), Using simulation studies to evaluate statistical
methods, section 7, with the settings of the authors' Stata program. It needs statsmodels.

Run: lostat run survival.py --out survival.zarr
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base.model import GenericLikelihoodModel

import lostat

PATIENTS, RATE, LOG_HAZARD_RATIO, FOLLOW_UP = 300, 0.1, -0.5, 5


def generate(rng, gamma):
    """A trial whose hazard is RATE γ t^(γ − 1) exp(θ treated). With γ = 1 it is exponential."""
    treated = rng.binomial(1, 0.5, PATIENTS)
    hazard = RATE * np.exp(LOG_HAZARD_RATIO * treated)
    time = (rng.exponential(size=PATIENTS) / hazard) ** (1 / gamma)
    return pd.DataFrame(
        {"treated": treated, "time": np.minimum(time, FOLLOW_UP), "event": 1 * (time < FOLLOW_UP)}
    )


class WeibullHazards(GenericLikelihoodModel):
    """Proportional hazards with a Weibull baseline, which statsmodels lacks. Log γ comes last."""

    def loglikeobs(self, params):
        time, event = self.endog.T
        log_cumulative = self.exog @ params[:-1] + np.exp(params[-1]) * np.log(time)
        return event * (log_cumulative + params[-1] - np.log(time)) - np.exp(log_cumulative)


def exponential(data):
    poisson = sm.families.Poisson()
    return smf.glm("event ~ treated", data, family=poisson, exposure=data.time).fit()


def weibull(data):
    covariates = sm.add_constant(data[["treated"]])
    model = WeibullHazards(data[["time", "event"]], covariates, extra_params_names=["log_gamma"])
    crude_rate = data.event.sum() / data.time.sum()  # from further off, Newton's steps can diverge
    return model.fit(start_params=[np.log(crude_rate), 0, 0], method="newton", disp=False)


def cox(data):
    return smf.phreg("time ~ treated", data, status=data.event).fit()


study = lostat.Study(
    name="survival",
    factors={"gamma": [1, 1.5]},
    generate=generate,
    estimands=["treated"],
    truth={"treated": LOG_HAZARD_RATIO},
    methods={"exponential": exponential, "weibull": weibull, "cox": cox},
    replications=1600,
    seed=1,
)
