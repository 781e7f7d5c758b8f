"""The region certificate's state, its bets, and the sums that a step adds to. See docs/region.md.

Each slot holds the quadratic ``q_m`` of a stretch of steps, expanded about the stretch's first point, its anchor.
With y = x - anchor and u_s = x_s - anchor,

    q_m = constant + linear . y - y' matrix y + m (weight |y|^2 - 2 offset . y + spread)

Steps add to the pending slot alone. A refresh folds that into the windows, and solves them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from confseq import _scalar
from confseq._backend import HostArray
from confseq._compile import formula, kernel, lean_kernel
from confseq._engine import layout
from confseq._exponents import psi
from confseq._stitching import index_cost
from confseq.adapters._vectors import row_dot, row_mix

ROLLING = 3  # slots 0 to 2 hold the newest windows
AIMED, PENDING = 3, 4
ANCHOR, LINEAR, OFFSET = range(3)
CENTRE, POINT, LATEST, DIRECTION = range(4)

BOOK = layout(
    *("mu", "G", "sigma2", "tol"),  # G is 0 for sub-Gaussian noise
    *("level", "aimed_level"),  # log(1/alpha) for the rolling windows together, and for the aimed one
    *("steps", "gradients", "weight", "bound", "radius", "least_radius", "refuted"),
    *("noise", "noise_mass"),  # the estimate of the top eigenvalue, and the discounted sum of psi b behind it
    *("long_squares", "long_cubes"),  # discounted sums over the batches' largest norms, in units of G
    *("windows", "first_opening", "next_opening", "aimed_opening", "last_refresh", "next_refresh"),
)
SLOT = layout("level", "weight", "constant", "spread", "mass")  # level is 0 in an unused slot; mass sums psi b


class Ledger(NamedTuple):
    """All of the state. In the wide and sub-Gaussian forms each matrix is 1 x 1, and stands for a multiple of I."""

    book: Any  # one BOOK
    slots: Any  # five SLOTs
    vectors: HostArray  # (5, 3, d): each slot's ANCHOR, LINEAR and OFFSET
    matrices: HostArray  # (6, m, m): each slot's, then the discounted one behind the noise estimate
    marks: HostArray  # (4, d): the ball's CENTRE, the certified POINT, the LATEST x, and the noisiest DIRECTION


def empty_ledger(book: Any, dimension: int, wide: bool) -> Ledger:
    side = 1 if wide else dimension
    return Ledger(
        book,
        np.zeros(5, SLOT),
        np.zeros((5, 3, dimension)),
        np.zeros((6, side, side)),
        np.zeros((4, dimension)),
    )


@formula
def dot(a: HostArray, b: HostArray) -> float:
    return float(row_dot(len(a), a, 0, b, 0))


@formula
def distance(a: HostArray, b: HostArray) -> float:
    return math.sqrt(row_mix(len(a), np.empty(len(a)), 0, 1.0, a, 0, -1.0, b, 0))


@formula
def add_scaled(target: HostArray, scale: float, source: HostArray) -> None:
    row_mix(target.size, target, 0, 1.0, target, 0, scale, source, 0)


@kernel
def times(matrix: HostArray, vector: HostArray) -> HostArray:
    dimension, product = len(vector), np.empty(len(vector))
    if len(matrix) == 1:
        row_mix(dimension, product, 0, matrix[0, 0], vector, 0, 0.0, vector, 0)
    else:
        for j in range(dimension):
            product[j] = row_dot(dimension, matrix, j * dimension, vector, 0)
    return product


@formula
def place_bet(
    s: Any, pending: Any, from_centre: float, size: float, limit: float, longest: float
) -> tuple[float, float]:
    """Count one step, and return its theta and psi.

    ``limit`` bounds the gradients' norms and was known beforehand; ``longest`` is the largest that they had.
    Theta must not depend on the latter, but psi may.
    """
    if s.G:
        reach = from_centre + s.radius
        usual = min(s.G * s.long_cubes / s.long_squares, limit) if s.long_squares else limit
        bet = 1.0 / max(s.noise / (0.85 * s.mu) + usual * reach / 2.0, limit * reach / 0.95)
        price, share = psi(_scalar, bet, longest * reach), longest / s.G
        s.long_squares, s.long_cubes = s.long_squares + share * share, s.long_cubes + share * share * share
    else:
        bet = 0.9 * s.mu / s.sigma2
        price = psi(_scalar, bet, 0.0)
    s.steps, s.gradients, s.weight = s.steps + 1.0, s.gradients + size, s.weight + bet * size
    pending.weight, pending.mass = pending.weight + bet * size, pending.mass + price * size
    return bet, price


@formula
def refresh_is_due(s: Any) -> bool:
    return bool(s.gradients >= s.next_refresh or s.weight >= min(s.next_opening, s.aimed_opening))


@lean_kernel
def open_windows(ledger: Any) -> None:
    """Open the windows that are due, for the steps to come, and set the time of the next refresh."""
    book, _, _, matrices, marks = ledger
    s = book[0]
    if s.weight >= s.next_opening:
        _clear(ledger, int(s.windows) % ROLLING, s.level + index_cost(_scalar, s.windows))
        s.windows += 1.0
        # A constant bet reaches 4 times the weight exactly, and rounding must not decide at which step.
        s.next_opening = max(4.0 * s.weight, s.first_opening) * (1.0 - 1e-9)
    if s.weight >= s.aimed_opening:
        _clear(ledger, AIMED, s.aimed_level)
        s.aimed_opening = math.inf
    # A refresh costs about as much as this many gradients do, so large matrices get fewer of them.
    side = matrices.shape[1]
    worth = min(3.0 * side * side, 200.0 * side) if side > 1 else 0.0
    if side == 1 and marks.shape[1] > 1000:  # long vectors: about ten steps
        worth = 10.0 * s.gradients / max(s.steps, 1.0)
    s.next_refresh = s.gradients + max(0.02 * s.gradients, min(0.25 * s.gradients, worth))
    s.last_refresh = s.gradients
    _clear(ledger, PENDING, 0.0)


@formula
def _clear(ledger: Any, index: int, level: float) -> None:
    _, slots, vectors, matrices, _ = ledger
    slot = slots[index]
    slot.level, slot.weight, slot.constant, slot.spread, slot.mass = level, 0.0, 0.0, 0.0, 0.0
    vectors[index].fill(0.0)
    matrices[index].fill(0.0)


@kernel
def fold_pending(ledger: Any) -> None:
    """Add the pending steps to every live window, and to the estimate of the noise."""
    _, slots, vectors, matrices, _ = ledger
    new, fresh = slots[PENDING], vectors[PENDING]
    for index in range(PENDING):
        slot, own = slots[index], vectors[index]
        if slot.level == 0.0:
            continue
        if slot.weight == 0.0:
            add_scaled(own[ANCHOR], 1.0, fresh[ANCHOR])
        shift = own[ANCHOR].copy()
        add_scaled(shift, -1.0, fresh[ANCHOR])
        bent = times(matrices[PENDING], shift)
        slot.weight += new.weight
        slot.constant += new.constant + dot(fresh[LINEAR], shift) - dot(shift, bent)
        slot.spread += new.spread - 2.0 * dot(fresh[OFFSET], shift) + new.weight * dot(shift, shift)
        for j in range(len(shift)):
            own[LINEAR, j] += fresh[LINEAR, j] - 2.0 * bent[j]
            own[OFFSET, j] += fresh[OFFSET, j] - new.weight * shift[j]
        add_scaled(matrices[index], 1.0, matrices[PENDING])
    _retune(ledger)


@formula
def _retune(ledger: Any) -> None:
    """Bring the estimates behind the bets up to date. They set the tightness only."""
    book, slots, _, matrices, marks = ledger
    s, new = book[0], slots[PENDING]
    side = matrices.shape[1]
    row_mix(side * side, matrices[-1], 0, 0.9, matrices[-1], 0, 1.0, matrices[PENDING], 0)
    s.noise_mass = max(0.9 * s.noise_mass + new.mass, 1e-300)
    s.long_squares, s.long_cubes = 0.9 * s.long_squares, 0.9 * s.long_cubes
    top, trace = _top_and_trace(matrices[-1], marks[DIRECTION])
    s.noise = top / s.noise_mass
    if s.aimed_opening < math.inf and side > 1:
        # After n gradients SGD's gap is about trace / (2 mu n). Points with a gap above tol would only do harm.
        bet, trace = new.weight / (s.gradients - s.last_refresh), trace / s.noise_mass
        s.aimed_opening = min(max(0.4 * bet * trace / s.mu, 0.1 * s.aimed_level), 10.0 * s.aimed_level) / s.tol


@formula
def _top_and_trace(matrix: HostArray, direction: HostArray) -> tuple[float, float]:
    """The top eigenvalue is by power iteration, resumed. It sets only the bet, so coming from below is harmless."""
    scale, largest = 0.0, 0
    for j in range(len(matrix)):
        scale, largest = scale + matrix[j, j], j if matrix[j, j] > matrix[largest, largest] else largest
    if len(matrix) == 1 or scale == 0.0:
        return scale, scale
    # The largest column keeps the start from being orthogonal to all that matters.
    column = matrix[largest]
    add_scaled(direction, math.copysign(0.1, dot(direction, column)) / scale, column)
    length = 0.0
    for _ in range(10):
        image = times(matrix, direction)
        for j in range(len(image)):
            image[j] /= scale
        length = math.sqrt(dot(image, image))
        for j in range(len(image)):
            direction[j] = image[j] / length
    return length * scale, scale
