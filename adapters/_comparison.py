"""Several certificates on one trajectory, for the demo and the experiments."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from confseq._backend import Array
from confseq.adapters._certificate import Certificate
from confseq.adapters._problem import Problem
from confseq.adapters._region import RegionCertificate

_SAMPLE_RATIO = 1.05


class Sample(NamedTuple):
    """The run after step n. The certificates themselves stand at that step while the sample is looked at."""

    n: int
    x: Array  # x_{n+1}
    crossings: dict[str, int]  # the first step at which a certificate's bound was at most tol


def compare(
    problem: Problem,
    certificates: Mapping[str, Certificate],
    *,
    batch_size: int,
    steps: int,
    seed: int,
    tol: float = 0,
) -> Iterator[Sample]:
    """Run SGD with the paper's step size, and pause at steps spaced on a log scale, and at the last.

    The caller may remove certificates from the mapping between samples.
    """
    wide = all(each._is_wide(len(problem.x0)) for each in certificates.values())
    stepper, x, n, crossings = (
        problem._stepper(np.random.default_rng(seed), wide),
        problem.x0,
        0,
        dict[str, int](),
    )
    steps = int(min(steps, stepper.rows_left / batch_size))
    while n < steps:
        pause = min(math.floor(n * _SAMPLE_RATIO) + 1, steps)
        while n < pause:
            count = min(stepper.block_length(batch_size), pause - n)
            step_sizes = 2 / problem.mu / np.arange(n + 2.0, n + 2 + count)
            block, x = stepper.advance(x, step_sizes, batch_size)
            for name, certificate in certificates.items():
                bounds = certificate._take(block, step_sizes)["bound"]
                if name not in crossings and bounds.min() <= tol:
                    crossings[name] = n + 1 + int(np.argmax(bounds <= tol))
            n += count
        if n == steps:
            for certificate in certificates.values():
                if isinstance(certificate, RegionCertificate):
                    certificate._catch_up()
        yield Sample(n, x, dict(crossings))
