"""Numerical tools that the methods share: root finding, derivatives and maximization."""
