import numpy as np
import pytest

from lostat.methods.numerics.kinks import has_kink

KINKED = {
    "maximum": lambda x: x.max(axis=1),
    "absolute value": lambda x: 1e-9 * np.abs(x[:, 0] - x[:, 1] ** 2),
    "clipped": lambda x: 1e6 + np.exp(np.clip(x[:, 0], 0, 1)),
}
OTHERS = {
    "linear": lambda x: x.sum(axis=1),
    "constant": lambda x: 0 * x[:, 0],
    "steep": lambda x: np.tanh(50 * x[:, 0]) + np.exp(9 * x[:, 1]),
    "pole": lambda x: x[:, 0] / x[:, 1],
    "steps": lambda x: np.round(x[:, 0]),
    "undefined": lambda x: np.sqrt(x[:, 0]) + np.log(x[:, 1]),
    "noisy": lambda x: np.sin(x[:, 0]).astype(np.float32).astype(float),
}


@pytest.mark.parametrize("name", KINKED | OTHERS)
@np.errstate(all="ignore")
def test_a_kink_is_told_from_a_bend_a_pole_and_a_step(name):
    for seed in range(30):
        ends = np.random.default_rng(seed).normal(size=(2, 16, 2))
        assert has_kink((KINKED | OTHERS)[name], *ends) == (name in KINKED)
