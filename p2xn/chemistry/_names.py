"""Whether two names mean one compound.

A derivative made for the analysis is the compound itself. A stereoisomer, a substituted form and a
labelled one are others.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from p2xn._words import normalised

_GREEK = str.maketrans(
    {"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta"} | dict.fromkeys("‐‒–—", "-")
)
_REAGENT = (
    r"tms|tbdms|tbs|meox|mox|meo|pfb(?:ha)?|pfpa?|hfba?|tfa|(?<=\d)ac"
    r"|(?:meth|methyl|pfbha )oxime|oxime(?=.*tms)|methoxyamine"
    r"|trimethylsilyl|t(?:ert)?[.-]*butyldimethylsilyl"
)
_COUNT = r"(?:\d+ ?x?|mono|di|bis|tris?|tetra(?:kis)?|penta(?:kis)?|hexa(?:kis)?|octa(?:kis)?)"
_GROUP = (
    rf"(?:[no\d]['\d]*[,-])*{_COUNT}?[ -]?(?:[no]-)?\(?(?:{_REAGENT})\)?(?: ?x?\d)?"
    r"(?:[ -](?:derivative|deriv|ester|ether)s?\.?)?"
)
_PRODUCT = r"mp|bp|(?:major|minor|main|by)(?:[ -]?product)?|(?:peak|isomer|#) ?\d|derivative"
_DERIVATIVE = re.compile(
    rf"[\s,_(\[-]+{_GROUP}(?:[\s,_;+()\[\]-]+(?:{_GROUP}|{_PRODUCT}))*[\s)\]-]*$"
)
# What libraries add to a name: synonyms, registry numbers, indices, times and chain lengths.
_ANNOTATION = re.compile(
    r"\$\$.*|\((?:cas|is|istd)\)|^m\d{6}_.*_|^\[\d{3,}\] |\[\d+\.\d+\]$|[ _]ri[ _=:]*\d[\d.]*"
    r"|[ ,(\[]+(?:cas[ :#]*)?\d{2,7}-\d\d-\d\b[)\]]?| [(\[][a-z]{1,6}[ _:]?\d{4,}[)\]]"
    r"|(?<=ane) \((?:n-?)?c\d+\)| \(c\d+:0\)"
)
_CENTRES = r"\d*[a-z]?[rsez]\*?(?:, ?\d*[a-z]?[rsez]\*?)*"
_STEREO = re.compile(
    rf"(?!(?<=[a-z])\(\w\)[a-z])\((\+/?-|±|\.\+/?-\.|[+-]|d,?l|[dl]|cis|trans|{_CENTRES})\)"
    r"|(?<![^\s(,-])(d,?l|[dlrsez]|cis|trans|meso|rac|endo|exo|erythro|threo)(?=[-(])"
    r"|(?<=, )(dl|[dl]|cis|trans)$"
    r"|^(dl|[dl]|cis|trans) "
)
_SAME_FORM = {"d,l": "±", "dl": "±", "rac": "±", "+-": "±", "+/-": "±", ".+-.": "±", ".+/-.": "±"}
_SAME_FORM |= {"cis": "z", "trans": "e"}
_HANDED = frozenset("dlrs+-±")
_LABEL = re.compile(
    r"d-?\d+|(?:\w+-)?(?:13c|15n|18o|2h)\d*.*|deuter.*|.*labell?ed|[\d,]+-(?:[a-z]{3}.*)?"
    r"|(?:[omp]|ortho|meta|para|alpha|beta|gamma|iso|sec|tert)-?"
    r"|.*\bd\d+\b.*|(?:d?l|d|[rsez]|cis|trans)[ -]*(?:form|isomer|enantiomer|-)|[no]-[a-z]+yl.*"
    r"|(?:peak )?(?:area|height)|rt|ri|lod|loq|m/z.*"
)


class Identity(NamedTuple):
    """A name's parts, without letter case and punctuation."""

    compound: str
    stereo: frozenset[str]
    derivative: str


@lru_cache(maxsize=1 << 16)
def identity(name: str) -> Identity:
    """The parts of "L-Alanine, 2TMS derivative", or of "Phenol, 2,4-dichloro-"."""
    text, *notes = normalised(name).casefold().translate(_GREEK).split(";")
    text = _ANNOTATION.sub("", text)
    text = re.sub(r"(?<=\d), (?=\d)", ",", text)
    text = re.sub(r"\b([st])-(?=butyl|amyl)", lambda m: {"s": "sec-", "t": "tert-"}[m[1]], text)
    derivative = found[0] if (found := _DERIVATIVE.search(text := text.strip())) else ""
    text = text.removesuffix(derivative)
    derivative += "".join(note for note in notes if _DERIVATIVE.search(f" {note}"))
    forms = ["".join(groups) for groups in _STEREO.findall(text)]
    forms = [_SAME_FORM.get(f, re.sub(r"[\d ]", "", f)) for f in forms]
    # Of several double bonds or centres, the order says which is which.
    series = [",".join(f for f in forms if f[0] in letters) for letters in ("ez", "rs")]
    stereo = {form for form in [*series, *(f for f in forms if f[0] not in "ezrs")] if form}
    text = _STEREO.sub("", text).strip(" ,-") + "-" * text.rstrip().endswith("-")
    # An index's "Phenol, 2-methyl-" is 2-methylphenol.
    if inverted := re.fullmatch(r"(.+?), (.+)-", text):
        text = f"{inverted[2]}-{inverted[1]}"
    text = re.sub(r"^n-(?=\w+(?:ane|oic acid|ol|al)$|\w+yl \w+ate$)(?!\w*yl\w)", "", text)
    compound = "".join(re.findall(r"[^\W_]+|(?<=\d)[,'](?=\d)", text))
    compound = re.sub("(?<=ic)acid$", "", compound)
    return Identity(
        compound, frozenset(stereo), "".join(words(derivative.replace("derivative", "")))
    )


def closeness(one: object, other: object) -> int:
    """0 if the names are of different compounds; up to 4 as their forms and derivatives agree."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return 0
    a, b = identity(one), identity(other)
    if not a.compound or a.compound != b.compound or not _may_be_one_form(a.stereo, b.stereo):
        return 0
    return 1 + 2 * (a.stereo == b.stereo) + (a.derivative == b.derivative)


def compound_keys(name: object, inchikey: str) -> list[object]:
    """Keys of which two library records share one if a column and a spectrum cannot part them.

    That holds for mirror images, but not for cis and trans.
    """
    own = identity(str(name))
    return [(own.compound, own.stereo - _HANDED), *filter(None, [inchikey.strip().upper()[:25]])]


def best_named(text: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that mean the compound `text` most closely."""
    scores = [closeness(text, name) for name in names]
    best = max(scores, default=0)
    return [number for number, score in enumerate(scores) if score == best > 0]


def starting_with(text: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that start with these words, in no other stereo form."""
    key = words(text)
    return [
        number
        for number, name in enumerate(names)
        if key and words(name)[: len(key)] == key
        if _may_be_one_form(identity(text).stereo, identity(name).stereo)
    ]


def is_qualifier(text: str) -> bool:
    """Whether what a name ends with in brackets belongs to it, as "2TMS", "E" and "d8" do."""
    is_molar, text = text == "M", normalised(text).casefold().translate(_GREEK)
    return not is_molar and bool(
        _DERIVATIVE.fullmatch(f" {text}")
        or _STEREO.fullmatch(f"({text})")
        or _LABEL.fullmatch(text)
    )


def words(text: object) -> list[str]:
    """Text without its letter case, spacing and punctuation."""
    return re.findall(r"[^\W_]+", normalised(text).casefold()) if isinstance(text, str) else []


def _may_be_one_form(one: frozenset[str], other: frozenset[str]) -> bool:
    """A name may say less than the other, as "L-" does than "L-(+)-", but nothing else."""
    return one <= other or other <= one
