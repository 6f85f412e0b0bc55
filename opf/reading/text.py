"""From a file's bytes to its text."""

import codecs

from opf.errors import CaseError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0": "utf-16-le", "0x": "utf-16-be"}


def decode(data: bytes) -> tuple[str, bool]:
    """The text, with every line ending in a newline alone, and whether its code page had to be guessed."""
    encoding = unicode_encoding(data)
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise CaseError(f"byte {error.start} is not valid {encoding.upper()}: {error.reason}") from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed  # \x1a is the end-of-file mark of DOS


def unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # A case begins with ASCII, so without a mark the zero bytes tell the width and the byte order.
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    return next((encoding for start, encoding in _ZEROS.items() if zeros.startswith(start)), "utf-8")
