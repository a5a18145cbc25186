"""The four smoothing kernels, each a symmetric density that is called on arrays.

The compact ones live on [-1, 1], so a bandwidth is the half-width of the window. For the Gaussian
kernel it is the standard deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, check_choice


@dataclass(frozen=True)
class Kernel:
    """A density K with its constants: `variance` is ∫u²K and `roughness` is ∫K²."""

    name: str
    profile: Callable[[FloatArray], FloatArray] = field(repr=False)
    variance: float = field(repr=False)
    roughness: float = field(repr=False)

    def __call__(self, u: ArrayLike) -> FloatArray:
        return self.profile(np.abs(np.asarray(u, dtype=np.float64)))


def _gaussian(u: FloatArray) -> FloatArray:
    return np.exp(-0.5 * np.minimum(u, 40.0) ** 2) / np.sqrt(2 * np.pi)


def _epanechnikov(u: FloatArray) -> FloatArray:
    return 0.75 * (1 - np.minimum(u, 1.0) ** 2)


def _tricube(u: FloatArray) -> FloatArray:
    # The notes leave out 70/81, without which the kernel does not integrate to 1.
    return 70 / 81 * (1 - np.minimum(u, 1.0) ** 3) ** 3


def _uniform(u: FloatArray) -> FloatArray:
    return 0.5 * np.heaviside(1 - u, 1.0)


gaussian = Kernel("gaussian", _gaussian, 1.0, 0.5 / np.sqrt(np.pi))
epanechnikov = Kernel("epanechnikov", _epanechnikov, 1 / 5, 3 / 5)
tricube = Kernel("tricube", _tricube, 35 / 243, 175 / 247)
uniform = Kernel("uniform", _uniform, 1 / 3, 1 / 2)

KERNELS = {kernel.name: kernel for kernel in (gaussian, epanechnikov, tricube, uniform)}


def check_kernel(name: str) -> Kernel:
    """Return the kernel of that name."""
    return KERNELS[check_choice("kernel", name, KERNELS)]
