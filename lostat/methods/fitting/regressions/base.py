"""What the models of regressions share: labelled parameters, and a response as the data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.errors import unknown
from lostat.methods.fitting.regressions.design import Predictors
from lostat.methods.fitting.targets import Coordinate, read_target
from lostat.methods.parametric.model import Model


class Labelled(np.ndarray):
    """θ as a target sees it: an array that a parameter's name indexes too."""

    labels: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.labels:
                raise unknown("parameter", key, self.labels)
            key = self.labels.index(key)
        return np.asarray(self)[key]


def _labelled(labels: tuple[str, ...], thetas: FloatArray) -> Labelled:
    """Put the parameters on the first axis, so that ``theta[1]`` serves a stack too."""
    view = thetas.T.copy().view(Labelled)
    view.labels = labels
    return view


class Regression(Model):
    """θ is the coefficients, then the `variances`. The predictors stay as they were observed."""

    vectorized = True

    def __init__(
        self,
        predictors: Predictors,
        variances: tuple[str, ...],
        target: Any,
        derived: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self.predictors = predictors
        # A predictor may itself be called "scale", and keeps that name.
        variances = tuple(name + "_" * (name in predictors.names) for name in variances)
        names = (*predictors.names, *variances)
        named: dict[str, Any] = {name: Coordinate(index) for index, name in enumerate(names)}
        named |= {name: one for name, one in (derived or {}).items() if name not in named}
        super().__init__(
            names=names,
            bounds=[(None, None)] * len(predictors.names) + [(0, None)] * len(variances),
            target=read_target(target, named, partial(_labelled, names)),
            target_bounds=(0, None) if isinstance(target, str) and target in variances else None,
        )

    def read_data(self, data: Any) -> FloatArray:
        response = finite_array("the response", data, ndim=(1, 2))
        n = len(self.predictors.matrix)
        if response.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"the data must be the {n} responses that were fitted, fit.model.endog; got shape "
                f"{response.shape}"
            )
        return response.ravel()

    def linear_predictor(self, theta: FloatArray) -> FloatArray:
        return np.asarray(self.predictors.matrix @ theta[: len(self.predictors.names)])
