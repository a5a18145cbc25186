"""Intervals from a parametric likelihood, and confidence sets from any family of tests."""

from lostat.methods.likelihood.generalized_normal import generalized_normal_location
from lostat.methods.likelihood.intervals import ratio_interval, wald_interval
from lostat.methods.likelihood.inversion import invert

__all__ = ["generalized_normal_location", "invert", "ratio_interval", "wald_interval"]
