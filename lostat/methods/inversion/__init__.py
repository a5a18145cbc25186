"""Confidence sets for any model, by inverting a simulated test."""
