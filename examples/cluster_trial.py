"""Which analysis of a cluster-randomised trial holds its level when the clusters are few?

It needs statsmodels. Run: lostat run cluster_trial.py --out cluster_trial.zarr
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import lostat

FORMULA, AGE_EFFECT = "y ~ treated + age", 0.1

scenarios = pd.DataFrame(
    [(10, 20, 0.05), (10, 20, 0.2), (30, 10, 0.05), (30, 10, 0.2), (60, 5, 0.01)],
    columns=["clusters", "mean_size", "icc"],
)


def recruit(rng, clusters, mean_size):
    """Who is in the trial. Every replication has the same people, and half the clusters treated."""
    cluster = np.repeat(np.arange(clusters), 2 + rng.poisson(mean_size - 2, clusters))
    age = rng.normal(size=len(cluster))  # in standard deviations from the mean
    return pd.DataFrame({"cluster": cluster, "treated": cluster % 2, "age": age})


def generate(rng, people, clusters, icc, effect):
    of_cluster = rng.normal(0, np.sqrt(icc), clusters)[people.cluster]
    of_person = rng.normal(0, np.sqrt(1 - icc), len(people))
    mean = effect * people.treated + AGE_EFFECT * people.age
    return people.assign(y=mean + of_cluster + of_person)


def ols(data):
    return smf.ols(FORMULA, data).fit()


def gee(data, errors):
    model = smf.gee(FORMULA, "cluster", data, cov_struct=sm.cov_struct.Exchangeable())
    return model.fit(cov_type=errors)


def mixed(data):
    return smf.mixedlm(FORMULA, data, groups="cluster").fit()


study = lostat.Study(
    name="cluster-trial",
    scenarios=scenarios,
    factors={"effect": [0, 0.3]},
    setup={"people": recruit},
    generate=generate,
    estimands=["treated", "age"],
    truth=lambda effect: {"treated": effect, "age": AGE_EFFECT},
    null=lambda effect, estimand: estimand == "treated" and effect == 0,
    methods={
        "ols": ols,
        "gee": lostat.vary(gee, errors=["robust", "bias_reduced"]),
        "mixed": mixed,
    },
    replications=1000,
    seed=1,
)
