"""The height, place and width of a narrow peak. Over most of the box it lies outside the data."""

from collections.abc import Callable

import numpy as np
from harness import losses_until
from sloppy import SOLVERS

TIME, BUDGET = np.linspace(0.1, 10, 30), 80
BOUNDS = np.array([(0, 10), (0, 30), (0.1, 2)])
SHAPES = {
    "bell": lambda u: np.exp(-(u**2) / 2),
    "pulse": lambda u: u.clip(0) * np.exp(1 - u.clip(0)),
    "triangle": lambda u: (1 - abs(u) / 2).clip(0),
}


def case(name: str, seed: int) -> tuple[Callable, np.ndarray, np.ndarray]:
    """The model, the data, and the output at the truth."""
    rng = np.random.default_rng([seed, 16])

    def model(t):
        return t[0] * SHAPES[name]((TIME - t[1]) / t[2])

    exact = model(rng.uniform([2, 2, 0.4], [5, 8, 0.7]))
    return model, rng.normal(exact, 0.1), exact


def is_found(solver: str, name: str, seed: int) -> bool:
    """Whether some run of the budget fits as well as the truth."""
    model, observed, exact = case(name, seed)
    (low, high), target = BOUNDS.T, np.sum((observed - exact) ** 2)

    def evaluate(point):
        residual = observed - model(low + (high - low) * np.clip(point, 0, 1))
        return residual, residual @ residual

    losses = losses_until(
        lambda residual: SOLVERS[solver](residual, observed, 3, BUDGET, seed), evaluate, target, BUDGET
    )
    return bool(losses[-1] <= target)
