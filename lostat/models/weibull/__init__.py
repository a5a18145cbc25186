"""The location of a three-parameter Weibull law."""
