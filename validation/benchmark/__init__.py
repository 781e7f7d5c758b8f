"""Speed, scale and tightness, measured by ``python -m confseq.validation benchmark``."""

__all__: list[str] = []
