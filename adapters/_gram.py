"""Weighted sums of Gram matrices."""

import math

import numpy as np

from confseq._backend import HostArray
from confseq._compile import summing_kernel

_ROWS = 256  # enough for BLAS to run at full speed


@summing_kernel
def gram(rows: HostArray) -> HostArray:
    return np.dot(rows.T, rows)  # type: ignore[no-any-return]


@summing_kernel
def add_gram(matrix: HostArray, gradients: HostArray, weights: HostArray) -> None:
    """Add ``weights[t] * g g^T`` for every gradient g of every batch t."""
    steps, size, dimension = gradients.shape
    rows, product = np.empty((min(steps * size, _ROWS), dimension)), np.empty((dimension, dimension))
    filled = 0
    for t in range(steps):
        root = math.sqrt(weights[t])
        for i in range(size):
            for j in range(dimension):
                rows[filled, j] = root * gradients[t, i, j]
            filled += 1
            if filled == len(rows) or (t == steps - 1 and i == size - 1):
                np.dot(rows[:filled].T, rows[:filled], product)
                for j in range(dimension):
                    for k in range(dimension):
                        matrix[j, k] += product[j, k]
                filled = 0
