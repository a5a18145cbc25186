"""The size of the pooled and Welch t tests, over 50 × 50 ratios of spread and sample sizes.

Two normal samples have equal means and 60 observations between them. The pooled test holds its
level only if the variances or the sizes are equal. It rejects too often when the smaller sample
has the larger variance, and too seldom in the opposite case.
"""

import numpy as np
from scipy import stats

import lostat

TOTAL = 60


def generate(
    rng: np.random.Generator, size: int, n: int, sd_ratio: float
) -> tuple[np.ndarray, ...]:
    return rng.normal(0, sd_ratio, (size, n)), rng.normal(0, 1, (size, TOTAL - n))


def t_test(data: tuple[np.ndarray, ...], equal_var: bool) -> dict[str, np.ndarray]:
    return {"pvalue": stats.ttest_ind(*data, axis=1, equal_var=equal_var).pvalue}


study = lostat.Study(
    name="welch-surface",
    factors={"n": range(5, 55), "sd_ratio": np.geomspace(0.25, 4, 50).round(3)},
    generate=generate,
    methods={
        "pooled": lambda data: t_test(data, equal_var=True),
        "welch": lambda data: t_test(data, equal_var=False),
    },
    null=lambda: True,
    replications=2000,
    vectorized=True,
)
