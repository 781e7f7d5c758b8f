"""The evidence, which you can run too: coverage checks, an mpmath reference, the paper's experiments, benchmarks."""

if __name__ != "confseq.validation":  # a second copy of a module would poison Numba's cache
    raise ImportError("Import this package as confseq.validation, not by its folder's name.")

__all__: list[str] = []
