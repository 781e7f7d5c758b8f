from confseq._errors import AssumptionError

__all__ = ["AssumptionError"]
