"""An interpreter for the plain subset of MATLAB that case files use: tokens, then a tree, then values.

It has no loops, no function definitions and no access to anything outside the text it is given.
"""

from opf.errors import CaseError
from opf.reading.matlab.evaluator import Evaluator
from opf.reading.matlab.parser import Parser
from opf.reading.matlab.tokens import tokenize
from opf.reading.matlab.values import Refusal, Value

__all__ = ["evaluate"]


def evaluate(text: str) -> tuple[dict[str, Value], list[str]]:
    """The variables that the text leaves behind, and the names of its function's outputs, if it has any."""
    try:
        program = Parser(tokenize(text)).program()
        return Evaluator().run(program.body), program.outputs
    except Refusal as refusal:
        line = text.split("\n", refusal.line)[refusal.line - 1 :][:1] or [""]
        excerpt = "".join(c if c.isprintable() else " " for c in line[0].strip()[:100])
        raise CaseError(f"line {refusal.line}: {refusal}\n    {excerpt}".rstrip()) from None
