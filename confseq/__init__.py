"""Anytime-valid inference: bounds that hold at all times at once, so you may watch them and stop when you like."""

from confseq import boundaries
from confseq._bernstein import EmpiricalBernstein
from confseq._betting import BettingCS
from confseq._difference import DifferenceCS
from confseq._errors import AssumptionError
from confseq._mean import MeanCS
from confseq._paths import IntervalPath, SumPath
from confseq._sequence import Evidence
from confseq._storage import load, save
from confseq._subgaussian import SubGaussian

__all__ = [
    "AssumptionError",
    "BettingCS",
    "DifferenceCS",
    "EmpiricalBernstein",
    "Evidence",
    "IntervalPath",
    "MeanCS",
    "SubGaussian",
    "SumPath",
    "boundaries",
    "load",
    "save",
]
