"""Sparse derivatives of a problem's functions, all of them from torch.func."""

from ipm.derivatives.elements import ElementModel, Elements

__all__ = ["ElementModel", "Elements"]
