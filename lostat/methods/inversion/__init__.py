"""Intervals for any model, by inverting a local optimization-based test."""
