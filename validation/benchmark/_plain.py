"""The paper's method as one would first write it, to be timed against."""

import math
from typing import Any

import numpy as np


class PlainBernstein:
    """Corollaries 4.3 and 4.4 in plain Python, for the step size 2/(mu (t + 1)) and t0 = 4."""

    def __init__(self, mu: float, G: float, r0: float, alpha: float, size: int) -> None:
        self.mu, self.G, self.level, self.size = mu, G, math.log(2 / alpha), size
        self.t, self.growth, self.envelope, self.drift, self.weight, self.energy = 0, 1.0, r0, r0, 0, 3 * mu * r0
        self.v = self.c = self.gap_v = self.gap_c = 0.0

    def boundary(self, v: float, c: float) -> float:
        v, c = max(v, 1.0), max(c, 1.0)
        k, j = math.ceil(math.log2(v)), math.ceil(math.log2(c))
        level = self.level + math.log((k + 1) * (k + 2)) + math.log((j + 1) * (j + 2))
        return (2 * math.sqrt(v * level) + 2 * c * level) / self.size

    def update(self, step: float, square: float, top: float) -> float:
        t = self.t = self.t + 1
        if t < 4:
            return math.inf
        self.weight, self.energy = self.weight + t, self.energy + square / self.mu
        self.gap_v += self.size * t * t * top * self.envelope
        self.gap_c = max(self.gap_c, self.G * t * math.sqrt(self.envelope))
        self.growth /= 1 - 2 * self.mu * step
        self.drift += self.growth * step**2 * square
        self.v += 4 * self.size * (self.growth * step) ** 2 * top * self.envelope
        self.c = max(self.c, 2 * self.G * self.growth * step * math.sqrt(self.envelope))
        self.envelope = (self.drift + self.boundary(self.v, self.c)) / self.growth
        return (self.energy + self.boundary(self.gap_v, self.gap_c)) / self.weight


def hinge_gradients(signed_rows: Any, x: Any, mu: float, rng: np.random.Generator, size: int) -> Any:
    batch = signed_rows[rng.integers(len(signed_rows), size=size)]
    return mu * x - batch * (batch @ x <= 1)[:, None]


def plain_bernstein_run(signed_rows: Any, mu: float, G: float, size: int, steps: int) -> float:
    rng, x, average = np.random.default_rng(0), np.zeros(signed_rows.shape[1]), np.zeros(signed_rows.shape[1])
    certificate, bound = PlainBernstein(mu, G, 8 / mu, 0.01, size), math.inf
    for t in range(1, steps + 1):
        gradients, step = hinge_gradients(signed_rows, x, mu, rng, size), 2 / (mu * (t + 1))
        mean = gradients.mean(axis=0)
        bound = certificate.update(step, mean @ mean, np.linalg.eigvalsh(gradients.T @ gradients / size)[-1])
        average += t * x
        x = x - step * mean
        x *= math.sqrt(2 / mu) / max(math.sqrt(x @ x), math.sqrt(2 / mu))
    return bound
