"""The element form: one small torch function, mapped over a table.

`tracing` differentiates the function once with torch.func, and `lowering` turns that trace into a scalar
`program`, which `cache` keeps under the function's `fingerprint`. `model` gives each derivative its slot
in the sparse matrices. `loops` runs the program as a compiled loop, `columns` as tensor operations.
"""

from ipm.derivatives.elements.model import ElementModel
from ipm.derivatives.elements.table import Elements

__all__ = ["ElementModel", "Elements"]
