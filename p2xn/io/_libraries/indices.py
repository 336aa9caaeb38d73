"""A library record's retention index, wherever the record keeps it."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache

from p2xn._words import simplified
from p2xn.io._columns import stated_polarity

_PHASE = r"semistd(?:np|nonpolar)|std(?:np|nonpolar|polar)|(?:semi)?(?:standard)?(?:non|a)?polar"
_KIND = r"kovats|kovats?retention|linear|alkanes?|experimental|exp|average|mean"
_INDEX_KEY = re.compile(
    rf"(?:{_KIND}|{_PHASE})?(?:retentionind(?:ex|ices)|l?ri|rti|ki|kovats(?:index)?)"
    rf"(?:{_KIND}|{_PHASE}|value|any|(?:db|hp)(?:[15](?:ms)?|wax)|wax)?"
)
_PHASE_KEY = re.compile(r"(?:semi)?std(?:np|polar)")
_COLUMN_KEY = re.compile(r"(?:gc)?column(?:name|type|phase|polarity)?|(?:stationary)?phase")
# Fields that pack others: Golm's synonyms, MassBank's subtags, and comments.
_PACKING = ("synon", "acchromatography", "comment", "comments")
_PAIR = re.compile(
    r'"([^"=]{1,80})=([^"]*)"'
    r'|\b((?:[Rr]etention |[Kk]ovats )?[\w.]{1,40}) ?[=:] ?(?:"([^"]*)"|([^\s;]*))'
)
_MENTION = re.compile(r"R[Tt]?I|ri ?[=:]|KI|Std|[Ii]ndex|INDEX|[Kk]ovats|[Cc]olumn|COLUMN|[Pp]hase")
_PLAIN_KEYS, _PLAIN = ("ri", "retentionindex"), re.compile(r"\d{3,}(?:\.\d+)?")
_ON_COLUMN = re.compile(r"RI ?[=:] ?[\d.,]+ (?:on |\()([^;\"]*)")
_LABELLED = re.compile(r"([A-Za-z][\w-]*) ?[=:] ?(-?\d[\d.,]*)")
_NUMBER = re.compile(
    r"[~≈( ]*(?:(\d{1,2})[ ,.'’](\d{3})(?![\deE])|(\d+))(?:[.,](\d+))?([eE]\+?\d\d?)?"
)
# NIST's letters for its classes of column, with "a" for any.
_LETTERS = {"s": "semistdnp", "n": "stdnp", "p": "stdpolar", "a": "", "any": "", "u": ""}

_key = lru_cache(maxsize=4096)(simplified)


def retention_index_in(fields: Mapping[str, str], is_polar: bool) -> float | None:
    """The index on this kind of column; failing that, one for which no column is named."""
    pairs = list(_telling(fields))
    if len(pairs) == 1 and pairs[0][1] in _PLAIN_KEYS and _PLAIN.fullmatch(pairs[0][2]):
        return float(pairs[0][2]) or None  # as most records have it
    columns = (stated_polarity(value) for role, _, value in pairs if role == "column")
    of_record = next((polarity for polarity in columns if polarity is not None), None)
    found: list[tuple[int, int, float]] = []
    for label, text in (p for role, *pair in pairs if role == "index" for p in _listed(*pair)):
        stated = stated_polarity(label)
        if (of_record if stated is None else stated) in (None, is_polar) and (
            value := _number(text)
        ):
            # Most columns are of the semi-standard kind, with 5% phenyl.
            found.append((2 if stated is None else "semi" not in label, len(found), value))
    return min(found)[-1] if found else None


@lru_cache(maxsize=4096)
def _role(label: str) -> str:
    key = simplified(label)
    if _INDEX_KEY.fullmatch(key) or _PHASE_KEY.fullmatch(key):
        return "index"
    return "column" if _COLUMN_KEY.fullmatch(key) else "packing" if key in _PACKING else ""


def _telling(fields: Mapping[str, str]) -> Iterator[tuple[str, str, str]]:
    """The role, key and text of the indices and columns; last, those packed into other fields."""
    packed = []
    for label, text in fields.items():
        if (role := _role(label)) == "packing":
            packed += _unpacked(_key(label), text) if _MENTION.search(text) else []
        elif role:
            yield role, _key(label), text
    for label, text in packed:
        if (role := _role(label)) in ("index", "column"):
            yield role, _key(label), text


def _unpacked(key: str, text: str) -> list[tuple[str, str]]:
    if key.startswith("comment"):
        pairs = [(a or b, one or two or three) for a, one, b, two, three in _PAIR.findall(text)]
        return pairs + [("column", name) for name in _ON_COLUMN.findall(text)]
    return [line.partition(":" if key == "synon" else " ")[::2] for line in text.split("\n")]


def _listed(key: str, text: str) -> Iterator[tuple[str, str]]:
    """Each number of a field, with the words that say which column it is for."""
    for line in map(str.strip, re.split(r"[\n;|]|(?<=\)),", text)):
        if not line[:1].isalpha():
            yield f"{key} {line.lower()}" if "=" not in line else key, line
        for label, number in _LABELLED.findall(line):
            word = _LETTERS.get(_key(label), _key(label))
            if not word or _role(word) == "index" or stated_polarity(word) is not None:
                yield word or key, number


def _number(text: str) -> float | None:
    """No index is below 100, so 1,234 and 1.234 both have a separator of thousands."""
    if not (match := _NUMBER.match(text)):
        return None
    thousands, rest, plain, decimals, power = match.groups("")
    return float(f"{thousands}{rest}{plain}.{decimals}0{power}") or None
