from torch_spiral import ConvergenceWarning, Record, Result

__all__ = ["ConvergenceWarning", "Record", "Result"]
