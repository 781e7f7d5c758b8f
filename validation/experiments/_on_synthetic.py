"""The three experiments on the synthetic sets."""

from confseq.validation.experiments._lab import Baselines, Finding, Lab, Outcome, Panel, last, line_of
from confseq.validation.experiments._runs import MEASURES, TRUTH, Method, Run

_BATCH = 256
_NAMES = {"hoeffding": "Hoeffding", "bernstein": "Bernstein", "region": "region"}


def separability(lab: Lab) -> Outcome:
    """Section 5.4: three sets with one worst case, which the certificates tell apart."""
    bernstein, region = methods = Method("bernstein"), Method("region")
    traces = {name: lab.trace(Run(name, 10**6, methods)) for name in "ABC"}
    steps, findings = traces["A"].steps[-1], []
    for method, paper in ((bernstein, {"A": 3.2e-5, "C": 1.9e-6, "ratio": 17}), (region, {})):
        label = f"{_NAMES[method.form]} gap bound after {steps:,} steps"
        bounds = {name: last(trace, "gap", method.key) for name, trace in traces.items()}
        findings += [Finding(f"{label}: {name}", paper.get(name), bound) for name, bound in bounds.items()]
        findings.append(Finding(f"{label}: A over C", paper.get("ratio"), bounds["A"] / bounds["C"]))
    for name, percent in (("B", 73), ("C", 98)):
        fall = 100 * (1 - traces[name].top_eigenvalue / traces["A"].top_eigenvalue)
        findings.append(Finding(f"fall of the mean top eigenvalue in %, A to {name}", percent, fall))

    panels = []
    for measure in MEASURES:
        lines = Baselines(*lab.dataset("A").constants, _BATCH).lines(measure, steps)
        for variant, trace in enumerate(traces.values()):
            lines += [line_of(trace, measure, key, _BATCH, variant) for key in trace.curves[measure]]
        panels.append(Panel(measure, lines))
    return Outcome(findings, [panels], tuple(f"set {name}" for name in traces))


def overstated_g(lab: Lab) -> Outcome:
    """Section 5.5: G too large by 10, on one trajectory."""
    factors = (1, 10)
    paper_forms = tuple(Method(form, g_factor=f) for form in ("hoeffding", "bernstein") for f in factors)
    long = lab.trace(Run("B", 10**7, paper_forms))
    # The region certificate forgets G far sooner, and would only slow the long run down.
    short = lab.trace(Run("B", 10**6, tuple(Method("region", g_factor=f) for f in factors)))
    G, r0 = lab.dataset("B").constants
    baselines, horizon = [Baselines(factor * G, r0, _BATCH) for factor in factors], long.steps[-1]

    findings, panels = [], []
    for measure in MEASURES:
        right, wrong = (each.worst_case(measure, horizon) for each in baselines)
        findings.append(Finding(f"{measure} ratio after {horizon:,} steps: worst case", 100, wrong / right))
        lines = [each.worst_case_line(measure, horizon, variant) for variant, each in enumerate(baselines)]
        for form, trace, paper in (
            ("hoeffding", long, None),
            ("bernstein", long, 1.06),
            ("region", short, None),
        ):
            keys = [Method(form, g_factor=factor).key for factor in factors]
            right, wrong = (last(trace, measure, key) for key in keys)
            label = f"{measure} ratio after {trace.steps[-1]:,} steps: {_NAMES[form]}"
            findings.append(Finding(label, paper, wrong / right))
            lines += [line_of(trace, measure, key, _BATCH, variant) for variant, key in enumerate(keys)]
        panels.append(Panel(measure, [*lines, line_of(long, measure, TRUTH, _BATCH)]))
    return Outcome(findings, [panels], ("G", "10 G"))


def overstated_r0(lab: Lab) -> Outcome:
    """Section 5.5: R_0 too large by 10, 100 and 1000, on one trajectory."""
    forms, factors = ("bernstein", "region"), (1, 10, 100, 1000)
    methods = tuple(Method(form, r0_factor=factor) for form in forms for factor in factors)
    findings = []
    for steps, percent in ((100, 4), (1000, 0.01)):
        trace = lab.trace(Run("B", steps, methods))
        for form, paper in zip(forms, (percent, None), strict=True):
            right, wrong = (last(trace, "distance", Method(form, r0_factor=factor).key) for factor in (1, 1000))
            label = f"excess distance bound in %, 1000 R0, after {steps:,} steps: {_NAMES[form]}"
            findings.append(Finding(label, paper, 100 * (wrong / right - 1)))

    trace, panels = lab.trace(Run("B", 10**4, methods)), []
    for measure in MEASURES:
        lines = [line_of(trace, measure, each.key, _BATCH, factors.index(each.r0_factor)) for each in methods]
        panels.append(Panel(measure, [*lines, line_of(trace, measure, TRUTH, _BATCH)]))
    return Outcome(findings, [panels], ("$R_0$", *(f"{factor} $R_0$" for factor in factors[1:])))
