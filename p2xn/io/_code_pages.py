"""Guessing the code page of a few words, by which page makes them words of one language.

A sample sheet has too little text for letter statistics alone.
"""

import codecs
import locale
import re
import unicodedata
from contextlib import suppress
from itertools import pairwise

WESTERN = "cp1252"

_WESTERN_LETTERS = (
    *("äöüßé", "àâæçèéêëîïôùûüœ", "áéíñóúü", "àáâãçéêíóôõú", "àèéìíòóù"),
    *("äåæöøéü", "éëïöü"),
)
# What Excel saves as "CSV" around the world, with each language's letters. The earlier wins a tie.
_ALPHABETS = {
    WESTERN: _WESTERN_LETTERS,
    "mac_roman": _WESTERN_LETTERS,
    "cp850": _WESTERN_LETTERS,
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıİöşüâ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
}
_SCRIPTS = {
    "cp1251": "Russian",
    "cp1253": "Greek",
    "gb18030": "Chinese",
    "cp932": "Japanese",
    "cp949": "Korean",
    "cp950": "Chinese",
}
# The first bytes of the characters in everyday use; the rest of each page holds the rare ones.
_EVERYDAY = {
    "gb18030": rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1-\xa5\xa7\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
}
_SIGNS = "µ°±×²³®©™–—‘’“”„«»€·…•½¼§ºª´№\xa0"
_SIGN_IN_WORD = re.compile(r"[^\W\d_][”‘“„²³®™±×©§«»½¼…•][^\W\d_]|[a-z]·(?![A-Zmkg])")


def likeliest_page(sample: bytes) -> tuple[str, bool]:
    """The code page of some lines, and whether they can hardly mean anything else."""
    sample = re.sub(rb"\b[cdmN]?m[\xb2\xb3]", b"m", sample)  # m³ is a unit in every language
    readings = {}
    for page in (*_ALPHABETS, *_SCRIPTS):
        with suppress(UnicodeError):
            readings[page] = sample.decode(page)
    latin = [page for page in _ALPHABETS if _is_latin(readings.get(page, "\ufffd"), page)]
    scores = {page: _familiarity(readings[page], page) for page in _SCRIPTS if page in readings}
    fitting = [*latin, *sorted(filter(scores.get, scores), key=lambda page: -scores[page])]
    # The file was most likely saved on a computer like this one.
    own = codecs.lookup(locale.getencoding()).name.replace("gbk", "gb18030")
    page = own if own in fitting else fitting[0] if fitting else _by_statistics(sample)
    rivals = {readings[other] for other in latin if other.startswith("cp125")}  # Windows' own
    return page, page == WESTERN and rivals == {readings.get(page)} and page in latin


def _words(text: str) -> list[str]:
    return [word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()]


def _is_cased_well(word: str) -> bool:
    return not any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(word))


def _is_latin(text: str, page: str) -> bool:
    """Whether the letters are one language's, and stand where letters and signs do."""
    if re.search(r"[^\x00-\x7f\xa0]{4}", text) or _SIGN_IN_WORD.search(text):
        return False
    bare = text.translate(dict.fromkeys(map(ord, _SIGNS), " "))
    letters = {c if c == "İ" else c.lower() for c in bare if not c.isascii()}
    words = _words(bare)
    is_spelt_well = all(
        _is_cased_well(w) and (len(w) < 2 or re.search("[A-Za-z]", w)) for w in words
    )
    return is_spelt_well and any(letters <= set(alphabet) for alphabet in _ALPHABETS[page])


def _familiarity(text: str, page: str) -> float:
    """How much the text looks like its page's script: 0 for not at all."""
    from charset_normalizer.constant import FREQUENCIES

    letters = [c for c in text if not c.isascii() and c not in _SIGNS]
    words = _words(text.translate(dict.fromkeys(map(ord, _SIGNS), " ")))
    if not letters or not words:
        return 0.0
    common = FREQUENCIES[_SCRIPTS[page]]
    if page in _EVERYDAY:
        if not all(re.fullmatch(_EVERYDAY[page], c.encode(page), re.DOTALL) for c in letters):
            return 0.0
        return 0.4 + sum(c in common for c in letters) / len(letters) / 2
    is_plain = all(c.isalpha() for c in letters) and not _SIGN_IN_WORD.search(text)
    if not is_plain or not all(_is_cased_well(w) and not re.search("[a-z]|ς.", w) for w in words):
        return 0.0
    bare = [unicodedata.normalize("NFD", c.lower())[0] for c in letters]
    return 0.1 + sum(c in common[:12] for c in bare) / len(bare)


def _by_statistics(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    # Words of several Western languages, as a library may have.
    text = sample.decode(WESTERN, errors="replace")
    if all(_is_latin(word, WESTERN) for word in text.split()):
        return WESTERN
    best = from_bytes(sample, cp_isolation=[WESTERN, "cp1250", "cp1254", *_SCRIPTS]).best()
    return best.encoding if best else WESTERN
