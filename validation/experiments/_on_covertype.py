"""The three experiments on Covertype."""

import math

from confseq.validation.experiments._datasets import COVERTYPE
from confseq.validation.experiments._lab import Baselines, Finding, Lab, Outcome, Panel, last, line_of
from confseq.validation.experiments._runs import MEASURES, TARGET, TRUTH, Method, Run, Trace

HOEFFDING, BERNSTEIN, REGION = METHODS = Method("hoeffding"), Method("bernstein"), Method("region")
_AIMED = Method("aimed")
_BATCH = 256


def _panel(trace: Trace, measure: str, baselines: Baselines, horizon: int) -> Panel:
    lines = [line_of(trace, measure, key, baselines.batch_size) for key in trace.curves[measure]]
    return Panel(measure, baselines.lines(measure, horizon) + lines)


def introduction(lab: Lab) -> Outcome:
    """Section 5.2: when each bound certifies the target."""
    trace = lab.trace(Run(COVERTYPE, 1_100_000, METHODS))
    crossings = trace.crossings | lab.trace(Run(COVERTYPE, 10_000, (_AIMED,))).crossings
    baselines = Baselines(*lab.dataset(COVERTYPE).constants, _BATCH)
    worst = baselines.first_step_at(TARGET)  # the same for every trajectory, so none need go that far

    findings, stops = [Finding("gradients to certify 1e-3: worst case", 1.6e9, worst * _BATCH)], []
    papers = {
        HOEFFDING: ("Hoeffding", 2.6e8, 6.1),
        BERNSTEIN: ("Bernstein", 5.1e6, 312),
        REGION: ("region", None, None),
        _AIMED: ("region aimed at 1e-3", None, None),
    }
    gains = []
    for method, (name, gradients, gain) in papers.items():
        step = crossings.get(method.key)
        findings.append(Finding(f"gradients to certify 1e-3: {name}", gradients, step and step * _BATCH))
        gains.append(Finding(f"times sooner than the worst case: {name}", gain, step and worst / step))
        if step and method in METHODS:
            stops.append((method.form, float(step * _BATCH)))
    stops.append(("worst-case", float(worst * _BATCH)))

    distance, gap = (_panel(trace, measure, baselines, max(2 * worst, trace.steps[-1])) for measure in MEASURES)
    return Outcome(findings + gains, [[distance, gap._replace(stops=tuple(stops))]])


def batch_size(lab: Lab) -> Outcome:
    """Section 5.3: the share rho of the way, on a log scale, from the worst case down to the truth."""
    findings, rows = [], list[list[Panel]]([[], []])
    for size, share in {1: 24.8, 32: 43.6, 1024: 53.8}.items():
        trace = lab.trace(Run(COVERTYPE, 10**7 // size, METHODS, size))
        baselines, horizon = Baselines(*lab.dataset(COVERTYPE).constants, size), trace.steps[-1]
        worst, truth = baselines.worst_case("gap", horizon), last(trace, "gap", TRUTH)
        for method, name, paper in ((BERNSTEIN, "Bernstein", share), (REGION, "region", None)):
            rho = math.log(worst / last(trace, "gap", method.key)) / math.log(worst / truth)
            findings.append(Finding(f"rho in %, b = {size}: {name}", paper, 100 * rho))
        for row, measure in zip(rows, MEASURES, strict=True):
            row.append(_panel(trace, measure, baselines, horizon)._replace(title=f"b = {size}"))
    return Outcome(findings, rows)


def single_pass(lab: Lab) -> Outcome:
    """Section 5.6: each row is used once, so the bounds are for a population whose optimum is unknown."""
    dataset = lab.dataset(COVERTYPE)
    steps, baselines = len(dataset.z) // _BATCH, Baselines(*dataset.constants, _BATCH)
    if steps < 4:
        raise ValueError(
            f"The data have {len(dataset.z)} rows, and one pass needs {4 * _BATCH}; pass all of Covertype."
        )
    once, replaced = (lab.trace(Run(COVERTYPE, steps, METHODS, single_pass=each)) for each in (True, False))
    findings = [Finding("steps in one pass", 2269, once.steps[-1])]
    for trace, sampling in ((once, "single pass"), (replaced, "with replacement")):
        worst = baselines.worst_case("gap", trace.steps[-1])
        for method, name, paper in (
            (HOEFFDING, "Hoeffding", 6.4),
            (BERNSTEIN, "Bernstein", 270),
            (REGION, "region", None),
        ):
            ratio = worst / last(trace, "gap", method.key)
            findings.append(Finding(f"worst case over {name}, {sampling}", paper, ratio))
    return Outcome(findings, [[_panel(once, measure, baselines, once.steps[-1]) for measure in MEASURES]])
