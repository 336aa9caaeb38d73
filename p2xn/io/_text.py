"""Text as programs and people really save it."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from p2xn._errors import DataWarning, InputError
from p2xn.io._code_pages import WESTERN, likeliest_page

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_ASCII = re.compile(rb"[\x80-\xff][^\r\n]*")
_LINES_JUDGED = 200
_UNICODE = ("utf-8", "utf-16", "utf-32", "utf-7")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends. A code page holds only if it is not Unicode."""
    data = path.read_bytes()
    try:
        is_forced = encoding and codecs.lookup(encoding).name.startswith(_UNICODE)
        text = data.decode(encoding) if encoding and is_forced else _decode(data, path, encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Give one such as cp1250.") from None
    except UnicodeError as error:
        raise InputError(f"{path} cannot be read as text ({error}). Save it as UTF-8.") from error
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined keep a mark at each seam, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as plain text.")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes, path: Path, page: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > len(data[:4096]) / 4:  # UTF-16 without its mark
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" in data.rstrip(b"\0"):  # not text in any code page
        return data.decode("latin-1")
    if page:
        return data.decode(page)
    if (page := _code_page(data, path)) != WESTERN:
        return data.decode(page, errors="replace")
    # What is UTF-8 stays so, since a library may be put together from files in both encodings.
    text = data.decode("utf-8", errors="surrogateescape")
    return _STRAY_BYTE.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode(page, "replace"), text)


def _code_page(data: bytes, path: Path) -> str:
    """The legacy encoding of a file, with a warning unless no other would make sense."""
    lines: list[bytes] = []
    end = 0
    while len(lines) < _LINES_JUDGED and (match := _NOT_ASCII.search(data, end)):
        start, end = max(end, data.rfind(b"\n", end, match.start()) + 1), match.end()
        lines.append(data[start:end])
    lenient = b"".join(lines).decode("utf-8", errors="replace")
    # Two-byte code pages pass for UTF-8 now and then, but seldom for a whole line.
    odds = 3 if any(map(_is_utf8, lines)) else 6
    if sum(not letter.isascii() for letter in lenient) >= odds * lenient.count("\ufffd"):
        return WESTERN  # mostly UTF-8, with a few stray bytes
    sample = b"\n".join(line for line in lines if not _is_utf8(line))
    page, is_certain = likeliest_page(sample)
    if not is_certain:
        example = sample.decode(page, errors="replace").partition("\n")[0][:60]
        warnings.warn(
            f"{path} does not say what its encoding is, and was read as {page}: {example!r}. If "
            "that looks wrong, name the right one with --encoding (encoding in Python), or save "
            "the file as UTF-8.",
            DataWarning,
            stacklevel=2,
        )
    return page


def _is_utf8(line: bytes) -> bool:
    return "\ufffd" not in line.decode("utf-8", errors="replace")
