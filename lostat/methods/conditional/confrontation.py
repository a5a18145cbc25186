"""The members of a confrontation, and the conditional law under each (Ho and Lee 2008, §4).

A confrontation is a set of candidate error densities, which are its members.
"""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, check_choice
from lostat.methods.conditional import densities, diagnostics
from lostat.methods.conditional.bandwidths import RULES, choose_bandwidths
from lostat.methods.conditional.configuration import Configuration, root_mean_square
from lostat.methods.conditional.law import conditional_law
from lostat.methods.conditional.pivot import Summary
from lostat.methods.smoothing.bandwidths import spread


def check_confrontation(confrontation: Any) -> list[Any]:
    """Return the members as a list of two or more."""
    listed = isinstance(confrontation, Iterable) and not isinstance(confrontation, str | dict | set)
    members = list(confrontation) if listed else []
    if len(members) < 2:
        raise ValueError(
            "confrontation must list two or more densities, such as ['normal', 'slash']; got "
            f"{confrontation!r}"
        )
    return members


def member_laws(
    configuration: Configuration,
    members: list[Any],
    probabilities: FloatArray,
    n_resamples: int,
    rng: np.random.Generator,
) -> tuple[list[Summary], tuple[str, ...]]:
    """Return the conditional law under each member, and the notes of them all."""
    chosen = [_density(configuration, member, rng) for member in members]
    laws, notes = [], []
    for density, own in chosen:
        laws.append(conditional_law(configuration, density, probabilities, n_resamples, rng))
        notes += [*own, *laws[-1].notes]
        if density.bandwidth is not None:
            # A confrontation may hold a tiny bandwidth on purpose, so its own error is no guide.
            typical = max(spread(configuration.residuals), density.bandwidth)
            errors = typical * configuration.design.unit_errors
            notes += diagnostics.outlier_notes(configuration, errors)
    return laws, tuple(dict.fromkeys(notes))


def _density(
    configuration: Configuration, member: Any, rng: np.random.Generator
) -> tuple[densities.ErrorDensity, tuple[str, ...]]:
    """Return the error density that a member names, and any notes on its bandwidth."""
    name = None
    if isinstance(member, str):
        name = check_choice("a density", member, (*densities.NAMED, "least-squares", *RULES))
    if name == "least-squares":
        configuration.require_variation()
        design, a = configuration.design, configuration.residuals
        n, p = design.X.shape
        deviation = root_mean_square(a - design.basis @ (a @ design.basis)) * (n / (n - p)) ** 0.5
        return densities.normal(float(deviation)), ()
    if name in RULES or isinstance(member, Real):
        configuration.require_variation()
        widths, notes = choose_bandwidths(configuration, member, rng)
        return densities.kernel_density(configuration.residuals, widths[0]), notes
    return densities.known_density(member), ()
