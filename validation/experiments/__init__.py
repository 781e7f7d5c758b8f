"""The experiments of the paper's Section 5. Run them with ``python -m confseq.validation experiments``."""

__all__: list[str] = []
