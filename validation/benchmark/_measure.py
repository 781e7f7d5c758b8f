"""Timing, and the rows of the benchmark's tables."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MU, TOL = 0.1, 1e-3


class Setting(NamedTuple):
    """The data that the solver is timed on, and how much smaller than the full one this run is."""

    X: Any
    y: Any
    shrink: int

    @property
    def repeats(self) -> int:
        return 5 if self.shrink == 1 else 1

    @property
    def tol(self) -> float:
        return TOL * math.sqrt(self.shrink)


class Row(NamedTuple):
    work: str
    detail: str
    figure: float
    least: float = -math.inf
    most: float = math.inf

    def cells(self) -> list[str]:
        target = f">= {self.least:g}" if self.least > -math.inf else f"<= {self.most:g}" if self.most < math.inf else ""
        verdict = "" if not target else "met" if self.least <= self.figure <= self.most else "MISSED"
        return [self.work, self.detail, f"{self.figure:.3g}", target, verdict]


def race(repeats: int, *works: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each work's best time, and its result. They take turns, so that a busy spell slows them alike."""
    best = [(math.inf, None)] * len(works)
    for _ in range(repeats + 1):  # the first round compiles
        for index, work in enumerate(works):
            started = time.perf_counter()
            result = work()
            best[index] = (min(best[index][0], time.perf_counter() - started), result)
    return list(best)


def seconds(value: float) -> str:
    unit, scale = next(pair for pair in (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 0)) if value >= pair[1])
    return f"{value / (scale or 1e-9):.3g} {unit}"


def stand_in_data(rows: int) -> tuple[Any, Any]:
    """Random data of Covertype's shape: ten numeric columns, and two categories in 44 more."""
    rng = np.random.default_rng(0)
    X = np.zeros((rows, 54))
    X[:, :10] = rng.normal(size=(rows, 10))
    for first, count in ((10, 4), (14, 40)):
        X[np.arange(rows), first + rng.integers(count, size=rows)] = 1
    return X, np.where(X @ rng.normal(size=54) + 4 * rng.normal(size=rows) > 0, 1.0, -1.0)
