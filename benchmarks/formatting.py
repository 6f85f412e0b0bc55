"""Tables, figures and plots for the page."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.results import Record

COLOURS = {"torchkkt": "#1f6fb4", "Ipopt": "#d9661f"}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: bool = True) -> str:
    """Short rows are filled up with empty cells."""
    rule = ["---", *["--:" if numeric else "---"] * (len(header) - 1)]
    lines = [[*map(figure, row), *[""] * (len(header) - len(row))] for row in (header, rule, *rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def figure(value: Any) -> str:
    """Whole numbers in full, others to three digits."""
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:#.3g}"
    return "" if value is None else str(value)


def short(case: str) -> str:
    return case.removeprefix("pglib_opf_")


def run_cells(record: Record, *phases: str) -> list[Any]:
    """Iterations, seconds and the seconds of some phases. Any end but `optimal` is spelled out."""
    if "seconds" not in record:
        return [record.trouble, *[None] * (1 + len(phases))]
    note = "" if record["status"] == "optimal" else f" ({record.trouble})"
    return [
        f"{record['iterations']}{note}",
        record["seconds"],
        *(record["timings"][phase] for phase in phases),
    ]


def speedup(ours: Record, peer: Record) -> float | None:
    return peer["seconds"] / ours["seconds"] if ours.solved and peer.solved else None


def times(ratio: float | None) -> str:
    """A loss is in bold."""
    return "" if ratio is None else f"{ratio:.1f}×" if ratio >= 1 else f"**{ratio:.2f}×**"


def cost_gap(ours: float, peer: float) -> float:
    return (ours - peer) / max(abs(peer), 1.0)


class Plots:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def draw(self, name: str, panels: int = 1) -> Iterator[Any]:
        """The axes of a plot, which is saved at the end of the block."""
        from matplotlib.figure import Figure

        drawing = Figure(figsize=(2 + 4.2 * panels, 3.9), layout="constrained")
        yield drawing.subplots(1, panels)
        for axes in drawing.axes:
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        drawing.savefig(self.folder / f"{name}.png", dpi=110, metadata={"Software": None})

    def link(self, name: str, description: str) -> str:
        return f"![{description}]({self.folder.name}/{name}.png)"
