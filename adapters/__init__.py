"""Certificates that tell an optimiser, from its own gradients, how far it is from the optimum."""

if __name__ != "confseq.adapters":  # a second copy of a module would poison Numba's cache
    raise ImportError("Import this package as confseq.adapters, not by its folder's name.")

from confseq.adapters import baselines
from confseq.adapters._certificate import CertificatePath
from confseq.adapters._distance import DistanceCertificate
from confseq.adapters._feasible import Ball, Box
from confseq.adapters._linear import LinearProblem
from confseq.adapters._noise import BoundedGradients, SubGaussianNoise
from confseq.adapters._problem import Problem
from confseq.adapters._region import RegionCertificate
from confseq.adapters._result import Result
from confseq.adapters._solver import certified_sgd
from confseq.adapters._suboptimality import SuboptimalityCertificate
from confseq.adapters._summary import BatchSummary

__all__ = [
    "Ball",
    "BatchSummary",
    "BoundedGradients",
    "Box",
    "CertificatePath",
    "DistanceCertificate",
    "LinearProblem",
    "Problem",
    "RegionCertificate",
    "Result",
    "SubGaussianNoise",
    "SuboptimalityCertificate",
    "baselines",
    "certified_sgd",
]
