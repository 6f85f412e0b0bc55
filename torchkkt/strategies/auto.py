"""Which strategy suits a system, judged from its pattern and its device."""

from torchkkt.system import KKTSystem

# Rows of A longer than this, on average over its entries and those of W and G, make AᵀA the costly part.
_LONG_ROW = 20


def sparse_strategies(system: KKTSystem) -> list[str]:
    """The strategies that apply to any system, from the fastest to the safest."""
    entries = system.W.pattern.nnz + system.G.pattern.nnz + system.A.pattern.nnz + system.n
    return ["augmented"] if system.A.pattern.pair_count > _LONG_ROW * entries else ["condensed", "augmented"]


def ranked_strategies(system: KKTSystem) -> list[str]:
    """The candidates of "auto". The first that accepts the system is used."""
    return sparse_strategies(system)
