"""Intervals with no parametric family: the sample itself, with its weights tilted."""
