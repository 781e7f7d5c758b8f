"""Upper bounds on the largest eigenvalue of a batch's second moment. Iterations that come from below are no use."""

import numpy as np

from confseq._backend import Array, Backend, HostArray
from confseq._compile import summing_kernel

_ROUNDING = 1.0 + 1e-12
_SLACK = 0.01


def top_eigenvalues(xp: Backend, matrices: Array) -> Array:
    """Exact but for rounding, which is allowed for."""
    return xp.max(xp.eigenvalues(matrices), axis=-1) * _ROUNDING


def smaller_grams(xp: Backend, gradients: Array) -> Array:
    """For batches (..., b, d): the b x b or d x d Gram matrices over b, which have the same top eigenvalue."""
    size, dimension = gradients.shape[-2:]
    flipped = xp.matrix_transpose(gradients)
    return (gradients @ flipped if size < dimension else flipped @ gradients) / size


@summing_kernel
def top_by_squaring(matrix: HostArray) -> float:
    """At most 1% above the top eigenvalue of a positive semidefinite matrix, which is overwritten.

    At trace 1, the top eigenvalue lies between f and sqrt(f), where f is the squared Frobenius norm. Squaring
    the matrix halves the logarithm of the ratio that this leaves open.
    """
    bound, side = 0.0, len(matrix)
    for j in range(side):
        bound += matrix[j, j]
    if not 1e-290 < bound < 1e308:
        return bound
    current, spare, exponent, scale = matrix, np.empty((side, side)), 0.5, 1.0 / bound
    while True:
        entries, frobenius = current.reshape(-1), 0.0
        for i in range(entries.size):
            entries[i] *= scale
            frobenius += entries[i] * entries[i]
        gain = frobenius**exponent
        bound *= gain
        if not gain * (1.0 + _SLACK) < _ROUNDING:
            return float(bound * _ROUNDING)
        np.dot(current, current, spare)
        current, spare, exponent, scale = spare, current, exponent / 2.0, 1.0 / frobenius


@summing_kernel
def tops_by_squaring(matrices: HostArray) -> HostArray:
    """The compiled twin of ``top_eigenvalues``: never below it, and within 1%."""
    tops = np.empty(len(matrices))
    for t in range(len(matrices)):
        tops[t] = top_by_squaring(matrices[t].copy())
    return tops
