"""Empirical likelihood: one solver for the dual, and the targets that are built on it.

R is the empirical likelihood ratio. Scores are the values of the estimating equations at each
observation, stored with the shape (equations, observations).
"""
