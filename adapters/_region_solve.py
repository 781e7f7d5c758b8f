"""Turns a window's quadratic into a ball that holds the optimum, and a bound on the suboptimality."""

import math
from typing import Any

import numpy as np

from confseq._backend import HostArray
from confseq._compile import formula, kernel
from confseq.adapters._region_ledger import (
    ANCHOR,
    CENTRE,
    LATEST,
    LINEAR,
    OFFSET,
    PENDING,
    POINT,
    add_scaled,
    distance,
    dot,
    fold_pending,
    open_windows,
    times,
)

#: The values of gamma that are tried. The last gives the ball, and the others the suboptimality.
GAMMAS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.5, 0.7, 1.0)
ROUNDING = 1e-12  # far above what float64 loses in a window's sums, in proportion to their terms

#: Why no optimum fits the data. A ledger's ``refuted`` is an index into this.
REFUTATIONS = ("", "the confidence region is empty", "a suboptimality bound is negative", "two balls do not meet")


@formula
def curvature_of(mu: float, gamma: float) -> float:
    return mu * (1.0 + gamma) / 2.0


@kernel
def worth_solving(ledger: Any, index: int) -> bool:
    """Spare the eigenvalues of a window that is too young to beat the bound or the ball in hand."""
    book, slots, _, matrices, _ = ledger
    s, slot = book[0], slots[index]
    if slot.level == 0.0 or slot.weight == 0.0:
        return False
    at_best = slot.level / slot.weight
    return bool(matrices.shape[1] == 1 or at_best < s.bound or 2.0 * at_best < s.mu * s.radius**2)


@kernel
def minimise(ledger: Any, index: int) -> tuple[HostArray, HostArray, HostArray, tuple[HostArray, HostArray]]:
    """Minimise a window's q_m over all of space, for each gamma.

    Returns the minima, rounded down (-inf where there is none); the least eigenvalues of the P_m; the minimiser
    at gamma = 1, less the anchor; and the eigenvalues and the eigenvectors (as rows) of the window's matrix.
    """
    book, slots, vectors, matrices, _ = ledger
    slot, matrix = slots[index], matrices[index]
    values, rows = matrix[0].copy(), np.ones((1, 1))
    if len(matrix) > 1:
        values, columns = np.linalg.eigh(matrix)
        rows = columns.T.copy()
    linear, offset = times(rows, vectors[index, LINEAR]), times(rows, vectors[index, OFFSET])
    minima, least, best = np.full(len(GAMMAS), -math.inf), np.zeros(len(GAMMAS)), np.zeros(len(linear))
    for g in range(len(GAMMAS)):
        m = curvature_of(book[0].mu, GAMMAS[g])
        stiffness = m * slot.weight * (1.0 - ROUNDING)
        least[g] = stiffness - values[-1]
        if least[g] > 1e-6 * stiffness:
            descent = 0.0
            for j in range(len(linear)):
                slope = linear[j] - 2.0 * m * offset[j]
                best[j] = -slope / (2.0 * (stiffness - values[min(j, len(values) - 1)]))
                descent -= slope * best[j] / 2.0
            terms = abs(slot.constant) + m * abs(slot.spread) + descent
            minima[g] = slot.constant + m * slot.spread - descent - ROUNDING * terms
    return minima, least, times(rows.T.copy(), best), (values, rows)


@kernel
def conclude(ledger: Any, index: int, minima: HostArray, least: HostArray, minimiser: HostArray) -> None:
    """Keep a window's bound and its ball, if they are the best so far; or note that they refute the assumptions."""
    book, slots, vectors, _, marks = ledger
    s, slot, anchor, offset = book[0], slots[index], vectors[index, ANCHOR], vectors[index, OFFSET]
    average = anchor.copy()
    add_scaled(average, 1.0 / slot.weight, offset)
    bound = math.inf
    for g in range(len(GAMMAS) - 1):
        bound = min(bound, (slot.level - minima[g]) / ((1.0 - GAMMAS[g]) * slot.weight))
    bound -= s.mu / 2.0 * (slot.spread - dot(offset, offset) / slot.weight) / slot.weight
    # The second part is what f can change by when the average is rounded.
    linear = vectors[index, LINEAR]
    steepness = s.G + math.sqrt(s.sigma2) + math.sqrt(dot(linear, linear)) / slot.weight
    rounding = ROUNDING * (slot.level + s.mu * abs(slot.spread)) / slot.weight
    rounding += 2e-16 * steepness * math.sqrt(dot(average, average))
    if bound < -rounding:
        s.refuted = 2.0
    elif max(bound, 0.0) + rounding < s.bound:
        s.bound = max(bound, 0.0) + rounding
        marks[POINT].fill(0.0)
        add_scaled(marks[POINT], 1.0, average)

    height = slot.level * (1.0 + ROUNDING) - minima[-1]
    if height < 0.0:
        s.refuted = 1.0
    elif height < math.inf:
        centre = anchor.copy()
        add_scaled(centre, 1.0, minimiser)
        radius = math.sqrt(height / least[-1]) + ROUNDING * math.sqrt(dot(centre, centre)) + s.least_radius
        if distance(centre, marks[CENTRE]) > radius + s.radius:
            s.refuted = 3.0
        elif distance(marks[LATEST], centre) + radius < distance(marks[LATEST], marks[CENTRE]) + s.radius:
            s.radius = radius
            marks[CENTRE].fill(0.0)
            add_scaled(marks[CENTRE], 1.0, centre)


@kernel
def refresh(ledger: Any) -> None:
    """Fold in the pending steps and solve the windows, without constraints."""
    fold_pending(ledger)
    for index in range(PENDING):
        if worth_solving(ledger, index):
            minima, least, minimiser, _ = minimise(ledger, index)
            conclude(ledger, index, minima, least, minimiser)
    open_windows(ledger)
