"""Sparse derivatives of plain torch functions: `sparsity` finds the patterns and `model` fills them."""
