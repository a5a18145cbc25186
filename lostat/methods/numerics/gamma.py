"""The log of the gamma function with its derivatives, for likelihoods in the log of a shape."""

from scipy import special

from lostat.core.arguments import FloatArray


def log_gamma(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return log Γ(x), and its first two derivatives in log x."""
    slope, v = x * special.digamma(x), 1 / (x + 3)
    # Trigamma's series gives the six digits that a Hessian needs, far quicker than SciPy's zeta.
    series = v * (1 + v * (1 / 2 + v * (1 / 6 - v * v * (1 / 30 - v * v / 42))))
    return special.gammaln(x), slope, slope + 1 + x * x * ((x + 1) ** -2 + (x + 2) ** -2 + series)
