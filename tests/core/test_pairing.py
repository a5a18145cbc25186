import numpy as np
import pandas as pd
import pytest

import lostat
from lostat import conditional, restricted, smoothing

X = pd.Series(np.linspace(0, 1, 30))
Y = (X - 0.4) ** 2 + np.random.default_rng(1).normal(0, 0.05, 30)
CALLS = {
    "conditional": lambda y: conditional.interval(y, X).estimate,
    "restricted": lambda y: restricted.region(X, y, method="f").estimate,
    "regression": lambda y: smoothing.regression(X, y, 0.5, bandwidth=0.2).estimate,
    "distribution": lambda y: smoothing.conditional_cdf(X, y, 0.5).cdf(0),
    "argmin": lambda y: lostat.loci((X, y), lostat.models.RegressionArgmin(), rng=1).estimate,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_response_in_another_order_is_paired_by_position_with_a_warning(call):
    with pytest.warns(lostat.LostatWarning, match="same labels in different orders"):
        found = call(Y[::-1])
    assert found == call(Y[::-1].to_numpy())
    assert call(Y) == call(Y.set_axis(range(5, 35)))  # other labels say nothing of the order
