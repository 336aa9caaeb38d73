"""A study's folder: its models, and what it takes to go on after an interruption.

    models/R01-1.nc …   the models of each region
    resume/study.json   the runs' checksums and the settings
    resume/*.npz        each finished survey and region, named by a digest of its task

Every file is written whole or not at all, so there is no state in which the folder misleads.
"""

import hashlib
import json
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from p2xn._errors import InputError
from p2xn._files import atomic_path
from p2xn._version import __version__

Record = TypeVar("Record", bound=tuple[Any, ...])

_OUR_MODEL = re.compile(r"R\d+(-\d+)?\.nc")
_OUR_RECORD = re.compile(r"(survey|region)-[0-9a-f]+\.npz")
_LEFTOVER = re.compile(r"\.[0-9a-f]+\.part\.\w+")  # of a write that was killed
_MOST_NAMED = 3


class Store:
    """Keeps finished work in `folder`; with no folder, it keeps nothing."""

    def __init__(
        self,
        folder: Path | None,
        paths: Sequence[Path],
        names: Sequence[str],
        settings: Mapping[str, Any],
        overwrite: bool,
    ) -> None:
        self.folder, self.checksums = folder, [""] * len(paths)
        if folder is None:
            return
        self._models, self._records = folder / "models", folder / "resume"
        manifest = self._records / "study.json"
        before = _read_manifest(manifest)
        known = {run["stamp"]: run["checksum"] for run in before["runs"]} if before else {}
        stamps = [_stamp(path) for path in paths]
        self.checksums = [known.get(s) or _checksum(p) for s, p in zip(stamps, paths, strict=True)]
        now = {
            "settings": json.loads(json.dumps({**settings, "p2xn version": __version__})),
            "runs": [
                {"name": name, "checksum": checksum, "stamp": stamp}
                for name, checksum, stamp in zip(names, self.checksums, stamps, strict=True)
            ],
        }
        models = _matching(self._models, _OUR_MODEL)
        change = _change(before, now) if before else "there is no record of how they were made"
        if change and models and not overwrite:
            raise InputError(
                f"{folder} holds the regions of another study: {change}. Choose another folder, "
                "or replace them with --overwrite (overwrite=True)."
            )
        if change:
            regions = [p for p in _matching(self._records, _OUR_RECORD) if p.name[0] == "r"]
            for path in regions + models:
                path.unlink()
        for place in (self._models, self._records):
            place.mkdir(parents=True, exist_ok=True)
            for path in _matching(place, _LEFTOVER):
                path.unlink(missing_ok=True)
        with atomic_path(manifest) as scratch:
            scratch.write_text(json.dumps(now, indent=2) + "\n", "utf-8")

    def load(self, name: str, kind: type[Record]) -> Record | None:
        """A finished record, or None if it or one of its models is missing or damaged."""
        if self.folder is None:
            return None
        with (
            suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            (self._records / f"{name}.npz").open("rb") as file,
            np.load(file) as arrays,
        ):
            sizes = json.loads(str(arrays["model_sizes"]))
            if all((self._models / model).stat().st_size == sizes[model] for model in sizes):
                fields = (arrays[field] for field in kind._fields)  # type: ignore[attr-defined]
                return kind(*(each if each.ndim else each.item() for each in fields))
        return None

    def save(self, name: str, record: Any, models: Iterable[tuple[str, Any]] = ()) -> None:
        """Keep a named tuple of arrays, after the named models that go with it."""
        if self.folder is None:
            return
        sizes = {}
        for stem, model in models:
            model.save(path := self._models / f"{stem}.nc")
            sizes[path.name] = path.stat().st_size
        with atomic_path(self._records / f"{name}.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, model_sizes=json.dumps(sizes), **record._asdict())


def digest(*parts: Any) -> str:
    """A short name that changes whenever any of the parts does."""
    text = json.dumps([__version__, *parts], default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _read_manifest(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads(path.read_text("utf-8"))
        fields = ("name", "checksum", "stamp")
        runs = [{field: str(run[field]) for field in fields} for run in content["runs"]]
        return {"settings": dict(content["settings"]), "runs": runs}
    return None


def _change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """In words, how two manifests differ; nothing if they describe the same study."""
    old, new = ({run["name"]: run["checksum"] for run in m["runs"]} for m in (before, now))
    changes = [
        f"{name} was {before['settings'].get(name)} and is now {now['settings'].get(name)}"
        for name in {**before["settings"], **now["settings"]}
        if before["settings"].get(name) != now["settings"].get(name)
    ]
    changes += [
        f"the run {name} has changed" for name in new if old.get(name, new[name]) != new[name]
    ]
    changes += [f"the run {name} is new" for name in new if name not in old]
    changes += [f"the run {name} is gone" for name in old if name not in new]
    if not changes and list(old) != list(new):
        return "the runs came in another order"
    return ", ".join(changes[:_MOST_NAMED]) + ", and more" * (len(changes) > _MOST_NAMED)


def _matching(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [path for path in folder.glob("*") if pattern.fullmatch(path.name)]


def _stamp(path: Path) -> str:
    """While this stays the same, so does the checksum, and the file need not be read for it."""
    status = path.stat()
    return f"{path}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
