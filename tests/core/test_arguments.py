import numpy as np
import pytest

from lostat import conditional, empirical, lyapunov, restricted
from lostat.core.arguments import default_stream, random_generator

X = np.sin(np.arange(1.0, 31) ** 2)
RANDOM_NUMBERS = {
    "empirical": lambda **rng: empirical.mean(X, calibration="bootstrap", **rng).threshold,
    "restricted": lambda **rng: (
        restricted.region(np.ones(30), X, method="case-bootstrap", **rng).threshold
    ),
    "conditional": lambda **rng: (
        conditional.interval(X, method="residual-bootstrap", **rng).confidence_interval
    ),
    "lyapunov": lambda **rng: lyapunov.test(X, np.exp(X), **rng).pvalue,
}


@pytest.mark.parametrize("method", RANDOM_NUMBERS.values(), ids=RANDOM_NUMBERS)
def test_a_method_with_no_rng_draws_from_the_default_stream(method):
    with default_stream(lambda: np.random.default_rng(5)):
        unseeded, seeded = method(), method(rng=6)
    assert unseeded == method(rng=5) != seeded == method(rng=6)


def test_the_default_stream_ends_with_its_block():
    with pytest.raises(KeyError), default_stream(lambda: np.random.default_rng(5)):
        raise KeyError
    assert random_generator(None).random() != random_generator(None).random()


@pytest.mark.parametrize("rng", [-1, 0.5, "seed"])
def test_a_bad_rng_is_named(rng):
    with pytest.raises((TypeError, ValueError), match="rng must be"):
        random_generator(rng)
