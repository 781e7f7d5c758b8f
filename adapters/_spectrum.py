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
def top_by_squaring(matrix: HostArray, spare: HostArray) -> float:
    """At most 1% above the top eigenvalue of a positive semidefinite matrix. Both arguments are overwritten.

    At trace 1, the top eigenvalue lies between f and sqrt(f), where f is the squared Frobenius norm. Squaring
    the matrix halves the logarithm of the ratio that this leaves open.
    """
    bound = float(np.trace(matrix))
    if bound <= 1e-290:
        return bound
    power, mass = 0.5, bound
    while True:
        entries, scale, frobenius = matrix.reshape(-1), 1.0 / mass, 0.0
        for i in range(entries.size):
            entries[i] *= scale
            frobenius += entries[i] * entries[i]
        gain = frobenius**power
        bound *= gain
        if not gain * (1.0 + _SLACK) < _ROUNDING:
            return bound * _ROUNDING
        np.dot(matrix, matrix, spare)
        matrix, spare, power, mass = spare, matrix, power / 2.0, frobenius


@summing_kernel
def tops_by_squaring(gradients: HostArray) -> HostArray:
    """The compiled twin of ``top_eigenvalues(smaller_grams(gradients))``: never below it, and within 1%."""
    steps, size, dimension = gradients.shape
    side = min(size, dimension)
    tops, gram, spare = np.empty(steps), np.empty((side, side)), np.empty((side, side))
    for t in range(steps):
        batch = gradients[t]
        if size < dimension:
            np.dot(batch, batch.T, gram)
        else:
            np.dot(batch.T, batch, gram)
        tops[t] = top_by_squaring(gram, spare) / size
    return tops
