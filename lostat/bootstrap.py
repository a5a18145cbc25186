"""Parametric bootstrap baselines. For the nonparametric bootstrap, use SciPy's."""

from lostat.methods.parametric.bootstrap import interval, test

__all__ = ["interval", "test"]
