"""From MATLAB text to tokens.

Inside brackets, spaces and line ends separate elements and rows; they leave here as commas and semicolons.
Rows of plain numbers or names, which are nearly all of a case, leave as whole blocks.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opf.reading import limits
from opf.reading.matlab.values import Refusal, String, cell_of


class Token(NamedTuple):
    kind: str  # number, text, name, field, block, newline, eof, or the symbol or keyword itself
    value: Any
    line: int


class Block(NamedTuple):
    """Consecutive literal rows of one width."""

    values: np.ndarray
    lines: list[int]


KEYWORDS = {"function", "if", "elseif", "else", "end", "return"}
_OCTAVE_SPELLINGS = {"endif": "end", "endfunction": "end", "!": "~", "!=": "~="}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ENDS_A_VALUE = {"number", "text", "name", "field", "end", ")", "]", "}", "'"}

_SPACE = re.compile(r"(?:[ \t\f\v]++|\.\.\.[^\n]*+\n?(?:[ \t]*+[%#][^\n]*+\n)*+|[%#][^\n]*+)*+")
_TOKEN = re.compile(
    r"""(?P<number>(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?![\w]|\.\d))
      | (?P<name>[A-Za-z]\w*+)
      | \.(?P<field>[A-Za-z]\w*+)
      | (?P<newline>\n(?:[ \t\n]++|[%#][^\n]*+)*+)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>&|~!=:,;()\[\]{}'"])""",
    re.VERBOSE | re.ASCII,
)
_TEXT = {"'": re.compile(r"'((?:[^'\n]++|'')*+)'"), '"': re.compile(r'"((?:[^"\n]++|"")*+)"')}
_STARTS_AN_ELEMENT = re.compile(r"""[\w(\[{'"]|\.\d|[-+](?![ \t]|\.\.\.)|[~!](?!=)""")
_WORD = re.compile(r"[\w.]{1,30}|.", re.DOTALL)
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)

_ROW_END = r"((?:[;\n]|[%#][^\n]*+)(?:[ \t\n;]++|[%#][^\n]*+)*+)"
_LITERAL_ROW = {
    "[": re.compile(r"((?:[-+0-9.eE \t]{1,2000}+|Inf|NaN|,(?![ \t]*+,)){1,2000}+)" + _ROW_END),
    "{": re.compile(r"'((?:[^'\n]++|'')*+)'[ \t]*+" + _ROW_END),
}


def tokenize(text: str) -> Iterator[Token]:
    return _Scanner(_blank_block_comments(text)).tokens()


def _blank_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("%\n" * text.count("\n", start, mark.end()) + "%")
                start = mark.end()
    if depth:
        raise Refusal("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join(pieces) + text[start:]


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.line = 1
        self.count = 0
        self.brackets: list[Token] = []

    def tokens(self) -> Iterator[Token]:
        previous = "newline"
        while True:
            spaced = self._skip_space()
            if self.position == len(self.text):
                break
            bracket = self.brackets[-1].kind if self.brackets else ""
            in_literal = bracket in _LITERAL_ROW
            after_value = previous in _ENDS_A_VALUE
            if in_literal and previous in (bracket, ";") and (block := self._block(bracket)):
                yield Token("block", block, block.lines[0])
                token = Token(";", ";", self.line)
            elif in_literal and after_value and spaced and _STARTS_AN_ELEMENT.match(self.text, self.position):
                token = Token(",", ",", self.line)
            else:
                token = self._token(after_value)
                if in_literal and token.kind == "newline":
                    token = Token(";", ";", token.line)
                self._match_brackets(token)
            previous = token.kind
            yield token
        if self.brackets:
            opener = self.brackets[0]
            raise Refusal(f"the file ends before this {opener.kind} is closed; was it cut off?", opener.line)
        yield Token("eof", "", self.line)

    def _skip_space(self) -> bool:
        space = _SPACE.match(self.text, self.position)
        assert space is not None
        self.position = space.end()
        self.line += space[0].count("\n")
        return bool(space[0])

    def _count(self, tokens: int) -> None:
        self.count += tokens
        if self.count > limits.TOKENS:
            raise Refusal(f"the file passes the limit of {limits.TOKENS:,} tokens and rows", self.line)

    def _token(self, after_value: bool) -> Token:
        self._count(1)
        match = _TOKEN.match(self.text, self.position)
        if match is None:
            word = _WORD.match(self.text, self.position)
            raise Refusal(f"cannot read {word[0] if word else ''!a}", self.line)
        kind, source = str(match.lastgroup), match[0]
        if source == '"' or (source == "'" and not after_value):
            return self._quoted(source)
        self.position = match.end()
        if kind == "number":
            return Token(kind, float(source.lower().replace("d", "e")), self.line)
        if kind == "newline":
            token = Token(kind, source, self.line)
            self.line += source.count("\n")
            return token
        if kind == "field":
            return Token(kind, match[kind], self.line)
        spelling = "'" if source == ".'" else _OCTAVE_SPELLINGS.get(source, source)
        return Token(spelling if kind == "symbol" or spelling in KEYWORDS else kind, source, self.line)

    def _quoted(self, quote: str) -> Token:
        match = _TEXT[quote].match(self.text, self.position)
        if match is None:
            raise Refusal(f"the text that begins with {quote} is not closed on its line", self.line)
        self.position = match.end()
        text = match[1].replace(2 * quote, quote)
        return Token("text", String(text) if quote == '"' else text, self.line)

    def _match_brackets(self, token: Token) -> None:
        if token.kind in _CLOSERS:
            self.brackets.append(token)
        elif token.kind in _CLOSERS.values():
            if not self.brackets or _CLOSERS[self.brackets[-1].kind] != token.kind:
                raise Refusal(f"this {token.kind} closes nothing", token.line)
            self.brackets.pop()

    def _block(self, bracket: str) -> Block | None:
        """Take rows for as long as they hold only numbers, or one name each, and keep their width."""
        numbers, names, lines, width = array("d"), [], [], 0
        match_row = _LITERAL_ROW[bracket].match
        while row := match_row(self.text, self.position):
            if bracket == "{":
                names.append(row[1].replace("''", "'"))
            else:
                try:
                    entries = list(map(float, row[1].replace(",", " ").split()))
                except ValueError:  # arithmetic or a continuation, which the parser sees to
                    break
                if not entries or (lines and len(entries) != width):
                    break
                width = len(entries)
                numbers.fromlist(entries)
                if len(numbers) > limits.ELEMENTS:
                    raise Refusal(f"this matrix passes the limit of {limits.ELEMENTS:,} elements", self.line)
            self._count(1)
            lines.append(self.line)
            self.line += row[2].count("\n")
            self.position = row.end()
        if not lines:
            return None
        return Block(cell_of(names) if names else np.frombuffer(numbers).reshape(-1, width), lines)
