import numpy as np
import pytest
from scipy import special

from lostat.methods.numerics.gamma import log_gamma


def test_the_second_derivative_has_six_digits_at_every_size():
    x = np.geomspace(1e-8, 1e12, 400)
    _, slope, bend = log_gamma(x)
    assert bend - slope == pytest.approx(x * x * special.polygamma(1, x), rel=1e-6)
