"""Ready models, each a `lostat.Model` with a tuned path."""

from lostat.models.argmin.model import RegressionArgmin
from lostat.models.lasso.model import NonnegativeLasso
from lostat.models.multinomial.model import MultinomialMax
from lostat.models.weibull.model import WeibullLocation

__all__ = ["MultinomialMax", "NonnegativeLasso", "RegressionArgmin", "WeibullLocation"]
