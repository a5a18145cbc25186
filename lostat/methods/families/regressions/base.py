"""What the models of regressions share: labelled parameters, and a response as the data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.families.base import Family
from lostat.methods.families.regressions.design import Predictors


class Regression(Family):
    """A regression as a family.

    θ is the coefficients, then the `variances`. The predictors stay as they were observed.

    Attributes
    ----------
    coefficients : tuple of str
        The names that a table lists by default.
    remarks : tuple of str
        Notes on the user's statsmodels fit, which do not apply to other data.
    """

    has_own_fit = draws_by_inversion = True
    remarks: tuple[str, ...] = ()
    link: Any = None
    frequencies: Any = 1.0  # how many observations each row stands for
    # What the fit said of its response, against which data that carry labels are checked.
    response_name = ""
    row_labels: Any = None
    column_names: Sequence[str] = ()
    fitted_response: Any = None

    def __init__(
        self, predictors: Predictors, variances: tuple[str, ...], start: FloatArray
    ) -> None:
        """`start` is the user's fit, or any other θ."""
        self.predictors, self.start = predictors, np.array(start, float)
        # A predictor may itself be called "scale", and keeps that name.
        variances = tuple(f"{name}_" if name in predictors.names else name for name in variances)
        self.names = (*predictors.names, *variances)
        self.coefficients = predictors.names
        lows = [-np.inf] * len(predictors.names) + [0.0] * len(variances)
        self.bounds = np.array([lows, [np.inf] * len(lows)])

    def log_likelihood(self, stack: Any, thetas: FloatArray) -> FloatArray:
        """Return the log likelihood of each data set at its row of θ, with all its constants."""
        raise NotImplementedError

    def first_guess(self, data: FloatArray) -> FloatArray:
        theta = self.fit(data[None])[0]
        self.fit_notes(data, theta)  # which refuses a fit that has failed
        return theta

    @property
    def n_responses(self) -> int:
        return len(self.predictors.matrix)

    @property
    def all_predictors(self) -> Sequence[Predictors]:
        """The predictors of each of the model's linear predictors."""
        return (self.predictors,)

    def check_holds(self, smaller: Family) -> Sequence[str]:
        super().check_holds(smaller)
        if not isinstance(smaller, Regression):
            return ()
        rows = [len(x.predictors.matrix) for x in (smaller, self)]
        if rows[0] != rows[1]:
            raise ValueError(
                f"the two likelihoods are of {rows[0]} and {rows[1]} values, since an "
                "autoregression holds its first values back. Fit both by AutoReg, with the same "
                "hold_back; lags=0 gives least squares"
            )
        if np.any(smaller.frequencies != self.frequencies):
            raise ValueError("the two fits have different freq_weights, and so different data")
        if type(smaller) is type(self) and smaller.link != self.link:
            return ("the two models have different links, so they are probably not nested",)
        axes = linalg.orth(
            np.hstack([np.ones((rows[0], 1)), *(x.basis for x in self.all_predictors)])
        )
        for part in smaller.all_predictors:
            left = np.linalg.norm(part.matrix - axes @ (axes.T @ part.matrix), axis=0)
            if (left > 1e-5 * part.lengths).any():
                name = part.names[np.argmax(left / part.lengths)]
                raise ValueError(
                    f"the models are not nested: the smaller one's predictor {name!r} is no "
                    "combination of the larger one's"
                )
        return ()

    def coerce_data(self, data: Any) -> FloatArray:
        data = self._in_fitted_order(data)
        if self.observed is not None:
            self._check_is_not_raw(data)
        response, n = finite_array("the response", data, ndim=(1, 2)), self.n_responses
        if response.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"the data must be the {n} responses that were fitted, fit.model.endog; got shape "
                f"{response.shape}"
            )
        return response.ravel()

    def _check_is_not_raw(self, data: Any) -> None:
        """Refuse data that are the raw column, where the formula transformed or recoded it."""
        name, observed = self.response_name, self.observed
        observed = observed["time"] if observed.dtype.names else observed
        has_levels = len(self.column_names) == 2 and self.column_names[0].endswith("]")
        is_transformed = name.endswith(")") and not name.startswith("Q(")
        values = np.ravel(data) if has_levels or is_transformed else observed
        if values.shape != observed.shape or np.array_equal(values, observed):
            return
        label = getattr(data, "name", None)
        is_named = label in re.findall(r"\w+", re.sub(r"\[\w*\]", "", name))
        if has_levels and (is_named or np.array_equal(values, 1 - observed)):
            raise ValueError(
                f"the formula counts the first level of {self.column_names[0].split('[')[0]} as a "
                "success. Pass fit.model.endog"
            )
        # Other data have the same order as a dozen distinct values less than once in 10⁸.
        ranks = np.unique(observed, return_inverse=True)[1]
        is_alike = ranks.max() > 10 and np.array_equal(
            np.unique(values, return_inverse=True)[1], ranks
        )
        if is_transformed and (is_named or is_alike):
            raise ValueError(
                f"the response is {name}, not {label or 'its argument'}. Pass fit.model.endog"
            )

    def remarks_on(self, data: Any) -> tuple[str, ...]:
        """Return the notes on the user's own fit, if these are the data that it fitted."""
        return self.remarks if np.array_equal(data, self.observed) else ()

    def fit_notes(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        if np.isnan(theta).any():
            raise ValueError(
                "the likelihood has no maximum for this response, or has it where a fitted mean or "
                "the scale is at the end of its range"
            )
        if not self.works_at(theta):
            raise ValueError("the predictors fit the response exactly, so its scale is zero")
        return (*self.remarks_on(data), *self.misfit(data, theta))

    def works_at(self, theta: FloatArray) -> bool:
        return len(theta) == len(self.predictors.names) or bool(theta[-1] > 0)

    def _in_fitted_order(self, data: Any) -> Any:
        """Take a column's rows by label, as the fit may have dropped some or had another order."""
        labels = self.row_labels
        if len(self.column_names) > 1 and set(getattr(data, "columns", ())) == {*self.column_names}:
            data = data[list(self.column_names)]
        if labels is None or not hasattr(data, "loc") or not data.index.is_unique:
            return data
        if np.array_equal(data, self.fitted_response):  # its index has only been reset
            return data
        return data.loc[labels] if labels.is_unique and labels.isin(data.index).all() else data

    def linear_predictor(self, theta: FloatArray) -> FloatArray:
        return np.asarray(self.predictors.matrix @ theta[: len(self.predictors.names)])
