"""Text as programs and people really save it: its encodings and its ways to write numbers."""

import codecs
import re
import unicodedata
from pathlib import Path

from p2xn._errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding) if encoding else _decode(data)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} cannot be read as text ({error}). Save it as UTF-8.") from error
    if "\r" in text:
        text = (
            re.sub(r"\r+\n|\r", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    # Files that were joined keep a mark at each seam, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[:4096:2], data[1:4096:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:  # UTF-16 without its mark
        return data.decode("utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def simplified(label: str) -> str:
    """A heading or a key without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", label).casefold())
