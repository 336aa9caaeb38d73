"""Reading what people type, and listing things for them."""

import re
import unicodedata
from collections.abc import Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\xad"))


def normalised(text: str) -> str:
    """Typed text with plain digits, signs and single spaces."""
    text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.replace("−", "-").split())


def simplified(label: str) -> str:
    """A heading or a key without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", normalised(label).casefold())


def a_few(names: Sequence[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
