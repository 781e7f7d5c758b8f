"""The paper's two recursions, compiled. The bounds themselves are the core's stitched boundaries.

A_t overflows under a constant step, so the distance recursion keeps every sum divided by A_t (V by its square).
The dyadic levels shrink with them, and are followed by doubling, which needs no logarithm at each step.
"""

import math
from typing import Any

from confseq import _scalar
from confseq._backend import HostArray
from confseq._compile import formula, lean_kernel
from confseq._engine import layout
from confseq._stitching import bernstein_height, index_cost, subgaussian_height

# One stitched boundary: V and B, the upper ends of their dyadic levels, those levels' indices, and Gamma.
_STITCH = layout("v", "c", "v_top", "c_top", "v_index", "c_index", "level", "gamma_factor")
BOOK = layout(
    *("mu", "G", "sigma2", "t0"),  # G is 0 in the Hoeffding form
    *("steps", "gradients", "batch_size", "bound"),
    "reach",  # bounds |x_t - x*| up to step t0; infinite if r0 was given
    "r0",
    "envelope",  # R_t, the bound on the squared distance
    "drift",  # (R_0 + the sum of A_s eta_s^2 |g_s|^2) / A_t
    "weight",  # S_t
    "energy",  # the two terms of the suboptimality bound that are not the boundary
    distance=_STITCH,
    gap=_STITCH,
)
_LEAST = 1e-135  # raising V and B to this is valid, and keeps the doubling clear of zero


@formula
def _climb(s: Any, bernstein: bool) -> None:
    """Double the levels until they hold V and B."""
    while s.v > s.v_top:
        s.v_top, s.v_index = 2.0 * s.v_top, s.v_index + 1.0
    while s.c > s.c_top:
        s.c_top, s.c_index = 2.0 * s.c_top, s.c_index + 1.0
    s.gamma_factor = s.level + index_cost(_scalar, s.v_index)
    if bernstein:
        s.gamma_factor += index_cost(_scalar, s.c_index)


@formula
def _stitched(s: Any, v: float, c: float, bernstein: bool, gamma: float) -> float:
    """Move a boundary on to V = v and B = c, and return its height."""
    s.v, s.c = max(v, _LEAST * _LEAST), max(c, _LEAST)
    if s.v > s.v_top or s.c > s.c_top or s.gamma_factor == 0.0:
        _climb(s, bernstein)
    v_eff, c_eff = s.v if s.v_index else s.v_top, s.c if s.c_index else s.c_top
    if bernstein:
        return float(bernstein_height(_scalar, v_eff, c_eff, s.gamma_factor))
    return float(subgaussian_height(_scalar, v_eff, s.gamma_factor, gamma))


@formula
def _distance_step(s: Any, step: float, square: float, top: float, per_size: float) -> None:
    """Theorems 2.3 and 3.5, Corollary 4.3."""
    a, line, size = 1.0 - 2.0 * s.mu * step, s.distance, s.batch_size
    s.drift = a * s.drift + step * step * square
    line.v_top, line.c_top = a * a * line.v_top, a * line.c_top
    if s.G:
        v = a * a * line.v + 4.0 * size * step * step * top * s.envelope
        c = max(a * line.c, 2.0 * s.G * step * math.sqrt(s.envelope))
        s.envelope = s.drift + _stitched(line, v, c, True, 0.0) * per_size
    else:
        v = a * a * line.v + s.sigma2 * per_size * step * step * s.envelope
        s.envelope = s.drift + _stitched(line, v, 0.0, False, 1.0)


@formula
def _gap_step(s: Any, energy: float, top: float, per_size: float) -> float:
    """Theorems 2.8 and 3.8, Corollary 4.4. It comes before the distance step, so ``envelope`` is R_t."""
    t, line, size = s.steps, s.gap, s.batch_size
    s.weight += t
    s.energy += energy
    if s.G:
        v, c = line.v + size * t * t * top * s.envelope, max(line.c, s.G * t * math.sqrt(s.envelope))
        return float((s.energy + _stitched(line, v, c, True, 0.0) * per_size) / s.weight)
    v = line.v + s.sigma2 * per_size * t * t * s.envelope
    return float((s.energy + _stitched(line, v, 0.0, False, -1.0)) / s.weight)


@lean_kernel
def recur(book: Any, log: tuple[HostArray, ...], with_gap: bool, stop_at: float, bounds: HostArray) -> int:
    """Run through (step sizes, squared norms of the means, top eigenvalues); return how many steps were taken."""
    s, (step_sizes, squares, tops) = book[0], log
    per_mu, per_size = 1.0 / s.mu, 1.0 / s.batch_size
    for i in range(len(bounds)):
        s.steps += 1.0
        s.gradients += s.batch_size
        if s.steps < s.t0:
            s.reach += step_sizes[i] * math.sqrt(squares[i])
        else:
            if s.steps == s.t0:
                s.r0 = s.envelope = s.drift = min(s.r0, s.reach * s.reach)
                s.energy = s.mu * s.t0 * (s.t0 - 1.0) / 4.0 * s.r0
            gap = _gap_step(s, squares[i] * per_mu, tops[i], per_size) if with_gap else 0.0
            _distance_step(s, step_sizes[i], squares[i], tops[i], per_size)
            bound = gap if with_gap else s.envelope
            s.bound = bound if bound < math.inf else math.inf  # an overflow may have turned into NaN
        bounds[i] = s.bound
        if s.bound <= stop_at:
            return i + 1
    return len(bounds)
