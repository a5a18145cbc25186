"""Darwin's data, and slow ways to an empirical likelihood that share no code with lostat."""

import numpy as np
from scipy import optimize

DARWIN = np.array([6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7.0, 3.0, 9.3, 7.5, -6.0])


# A start may wander onto one observation, where a constraint is 0/0; it then counts as infeasible.
@np.errstate(all="ignore")
def maximize_weights(constraint, n, starts=1):
    """−2 log R by maximising Σ log w over the simplex, subject to constraint(w) = 0."""
    rng = np.random.default_rng(0)

    def weights(a):
        return np.exp(a - np.logaddexp.reduce(a))

    best = np.inf
    for start in range(starts):
        found = optimize.minimize(
            lambda a: -2 * np.sum(a - np.logaddexp.reduce(a) + np.log(n)),
            rng.normal(size=n) if start else np.zeros(n),
            jac=lambda a: -2 * (1 - n * weights(a)),
            constraints={"type": "eq", "fun": lambda a: constraint(weights(a))},
            method="SLSQP",
            options={"ftol": 1e-13, "maxiter": 500},
        )
        if np.max(np.abs(constraint(weights(found.x)))) < 1e-9:
            best = min(best, found.fun)
    assert best < np.inf, "the oracle found no feasible weights"
    return best


def damped_newton(z):
    """−2 log R for scores of shape (n, d) with zero inside their hull: the solver in NumPy."""
    multiplier = np.zeros(z.shape[1])
    for _ in range(5000):
        scaled = z / (1 + z @ multiplier)[:, None]
        step = np.linalg.lstsq(scaled, np.ones(len(z)), rcond=None)[0]
        decrement = np.linalg.norm(scaled @ step)
        multiplier += step / (1 + decrement)
        if decrement < 1e-9:
            return 2 * np.log1p(z @ multiplier).sum()
    raise AssertionError("the oracle did not converge")


def inside_hull(z):
    """Whether strictly positive weights give small integer scores, shape (n, d), a zero mean."""
    found = optimize.linprog(
        np.zeros(len(z)), A_eq=z.T, b_eq=np.zeros(z.shape[1]), bounds=(1, None)
    )
    return found.status == 0
