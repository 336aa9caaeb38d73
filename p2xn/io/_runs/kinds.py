"""Choosing the scans of a file that make up one chromatogram."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from p2xn._errors import InputError
from p2xn.io._formats.source import Kind, Points, Source

_MODES = ("full", "sim", "srm", "calibration")  # in order of preference
_WORD = re.compile(r"(function|part) ?(\d+)|[a-z]+|\S")
_OTHER_SPELLINGS = {"pos": "positive", "+": "positive", "neg": "negative", "-": "negative"}
_OTHER_SPELLINGS |= {
    "lock": "calibration",
    "mass": "",
    "lockmass": "calibration",
    ",": "",
    "scan": "",
    "scans": "",
}
_LONGEST_CYCLE, _FEWEST_CYCLES = 5, 20  # scans; a modulation has more
_REGULAR = 0.9  # of the scans
_N_STRETCHES, _STRETCH = 20, 180


@dataclass(eq=False, kw_only=True)
class Chosen(Source):
    """Some scans of a file."""

    whole: Source
    scans: np.ndarray

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        return self.whole.points(self.scans[block] for block in blocks)

    def stated_tic(self) -> np.ndarray | None:
        stated = self.whole.stated_tic()
        return None if stated is None else stated[self.scans]

    @property
    def is_worth_sending(self) -> bool:
        return self.whole.is_worth_sending


def words_of(scan_kind: str | None) -> set[str]:
    """What a user asks for, such as {"sim", "negative"} or {"function 2"}."""
    if not isinstance(scan_kind, str | None):
        raise InputError(f"scan_kind is text such as 'sim' or 'negative', not {scan_kind!r}.")
    found = _WORD.finditer((scan_kind or "").lower())
    words = (f"{match[1]} {int(match[2])}" if match[1] else match[0] for match in found)
    return {_OTHER_SPELLINGS.get(word, word) for word in words} - {""}


def choose(source: Source, scan_kind: str | None) -> tuple[Source, str]:
    """The scans asked for, or else the full scans, in order of time; and what that leaves out."""
    wanted, kinds = words_of(scan_kind), _distinct(source)
    part = next((word for word in wanted if word.startswith("part ")), None)
    fitting = [kind for kind in kinds if wanted - {part} <= set(_words(kind))]
    if not fitting:
        raise InputError(
            f"{source.path} has no scans of the kind {scan_kind!r}. It has "
            f"{_listing(kinds, kinds)}. Choose one of those."
        )
    mode = min((kind.mode for kind in fitting), key=_MODES.index)
    sizes = {kind: len(kinds[kind]) for kind in fitting if kind.mode == mode}
    # Alternating kinds differ by a scan or two, which must not decide: runs would disagree.
    usual = (kind for kind, size in sizes.items() if 10 * size > max(sizes.values()))
    best = min(usual, key=lambda kind: (kind.polarity == "negative", kind.function))
    scans = _one_injection(source, kinds[best], part)

    others = [kind for kind in kinds if kind != best and source.counts[kinds[kind]].any()]
    left_out = ""
    if others and not (wanted and len(fitting) == 1):
        left_out = f"Its {_listing(kinds, [best])} are read, and not its {_listing(kinds, others)}"
    if source.is_ordered and len(scans) == len(source.times):
        return source, left_out
    if not source.is_ordered:
        scans = scans[np.argsort(source.times[scans], kind="stable")]
    lost, stated = np.flatnonzero(np.isin(scans, source.lost)), source.stated_mz_of(scans)
    table = source.times[scans], source.counts[scans], lost, stated, source.doubt
    return Chosen(source.path, *table, whole=source, scans=scans), left_out


def _words(kind: Kind) -> list[str]:
    return [
        w for w in (kind.mode, kind.polarity, kind.function and f"function {kind.function}") if w
    ]


def _listing(kinds: dict[Kind, np.ndarray], shown: Iterable[Kind]) -> str:
    """Each kind by the words that set it apart."""
    common = set.intersection(*(set(_words(kind)) for kind in kinds)) if len(kinds) > 1 else ()
    names = {k: " ".join(w for w in _words(k) if w not in common) or k.mode for k in shown}
    return ", ".join(f"{len(kinds[kind]):,} '{name}' scans" for kind, name in names.items())


def _distinct(source: Source) -> dict[Kind, np.ndarray]:
    """The kinds that must not be mixed. Functions that follow one another are time segments."""
    kinds: dict[Kind, np.ndarray] = {}
    for kind, scans in sorted(source.kinds().items()):
        for other, earlier in kinds.items():
            is_alike = other.mode == kind.mode and other.polarity in ("", kind.polarity)
            if is_alike and not _overlap(source.times[earlier], source.times[scans]):
                kinds[other] = np.union1d(earlier, scans)
                break
        else:
            kinds[kind] = scans
    for kind, scans in list(kinds.items()):
        unnamed = kind._replace(mode="sim")
        # A few stretches of a long run show whether it needs a closer look.
        starts = range(0, len(scans), max(len(scans) // _N_STRETCHES, _STRETCH))
        some = np.concatenate([scans[start : start + _STRETCH] for start in starts])
        if (
            kind.mode == "full"
            and unnamed not in kinds
            and _selected_ions(source.counts[some]).any()
        ):
            is_selected = _selected_ions(source.counts[scans])
            if is_selected.any():
                kinds[kind], kinds[unnamed] = scans[~is_selected], scans[is_selected]
    return kinds


def _overlap(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one.min() < other.max() and other.min() < one.max())


def _selected_ions(counts: np.ndarray) -> np.ndarray:
    """SIM scans that the file does not mark. They come with a beat, and have far fewer points."""
    padded = np.pad(counts, _LONGEST_CYCLE - 1, "reflect")
    shifted = [padded[n : n + len(counts)] for n in range(2 * _LONGEST_CYCLE - 1)]
    before, after = shifted[: _LONGEST_CYCLE - 1], shifted[_LONGEST_CYCLE:]
    is_dip = 2 * counts < np.minimum(reduce(np.maximum, before), reduce(np.maximum, after))
    found = np.zeros(len(counts), bool)
    for cycle in range(2, _LONGEST_CYCLE + 1) if is_dip.sum() >= _FEWEST_CYCLES else ():
        for phase in range(cycle):
            edges = np.flatnonzero(np.diff(is_dip[phase::cycle], prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2)[np.diff(edges)[::2] >= _FEWEST_CYCLES]:
                found[phase::cycle][start:stop] = True
    # In a sparse run most scans may be dips, but then the full ones have no beat of their own.
    is_full = 2 * counts >= np.maximum(reduce(np.maximum, before), reduce(np.maximum, after))
    is_parted = found.any() and np.mean(is_full[~found]) > _REGULAR
    return found if is_parted else np.zeros_like(found)


def _one_injection(source: Source, scans: np.ndarray, part: str | None) -> np.ndarray:
    """The scans, if their clock never starts again; otherwise the part that was asked for."""
    times = source.times if len(scans) == len(source.times) else source.times[scans]
    starts = _restarts(times, source.is_ordered)
    number = int(part.split()[1]) if part else 1
    if (part or not len(starts)) and 1 <= number <= len(starts) + 1:
        return np.split(scans, starts)[number - 1]
    if not len(starts):
        raise InputError(f"{source.path} holds one injection, and so no {part}. Leave that out.")
    before, after = times[starts[0] - 1], times[starts[0]]
    raise InputError(
        f"The clock of {source.path} starts again: after {before:g} s comes {after:g} s, so it "
        f"seems to hold {len(starts) + 1} injections. Export each as a file of its own, or choose "
        "one with --scan-kind 'part 1' (scan_kind in Python)."
    )


def _restarts(times: np.ndarray, is_ordered: bool) -> np.ndarray:
    """Where the times fall back and go on from there. One wrong time, or a shuffle, is none."""
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    if len(falls) == 0 or len(falls) > len(times) / 5:
        return falls[:0]
    falls = falls[(falls >= 3) & (falls + 3 <= len(times))]
    following = falls[:, None] + np.arange(3)
    falls = falls[(times[following] <= times[following - 3]).all(axis=1)]
    parts = np.split(times, falls)
    is_real = [
        np.ptp(part) > 0 and (is_ordered or _overlap(part, times[:fall]))
        for fall, part in zip(falls, parts[1:], strict=True)
    ]
    return falls[np.array(is_real, bool)]
