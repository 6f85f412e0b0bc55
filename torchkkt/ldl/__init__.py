"""A sparse symmetric indefinite LDLᵀ factorisation for saddle-point matrices, on the CPU."""

from torchkkt.ldl.factorization import LDL, Inertia

__all__ = ["LDL", "Inertia"]
