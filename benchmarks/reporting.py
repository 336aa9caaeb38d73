"""What the benchmarks share in reporting: tables, JSON, and a record of the machine."""

import json
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

import p2xn
from p2xn._files import atomic_path

OUT = Path(__file__).parent / "out"
DOCS = Path(__file__).parents[1] / "docs"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "tensorly", "matcouply", "pymcr", "scikit-learn")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def verdict(is_met: bool) -> str:
    """A cell that says whether a target is met."""
    return "yes" if is_met else "**no**"


def write_json(name: str, results: Any) -> Path:
    """Write results to benchmarks/out/NAME.json."""
    OUT.mkdir(exist_ok=True)
    path = OUT / f"{name}.json"
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(results, indent=1, default=lambda array: array.tolist()))
    return path


def update_page(page: Path, sections: Mapping[str, str]) -> None:
    """Replace what stands between `<!-- NAME -->` and `<!-- /NAME -->` in a page of the docs."""
    text = page.read_text(encoding="utf-8")
    for name, section in sections.items():
        before, opening, rest = text.partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if closing:
            text = f"{before}{opening}\n{section}\n{closing}{after}"
    with atomic_path(page) as scratch:
        scratch.write_text(text, encoding="utf-8")


def environment() -> dict[str, str]:
    """The hardware, and the versions of the packages that matter."""
    memory = psutil.virtual_memory().total / 2**30
    facts = {
        "processor": f"{_processor()}, {psutil.cpu_count()} cores, {memory:.0f} GiB",
        "system": f"{platform.system()} {platform.machine()}",
        "Python": platform.python_version(),
        "p2xn": p2xn.__version__,
    }
    for package in _PACKAGES:
        try:
            facts[package] = version(package)
        except PackageNotFoundError:
            continue
    return facts


def describe(facts: Mapping[str, object]) -> str:
    """`environment()` as a line of text."""
    return "Measured with " + "; ".join(f"{name} {fact}" for name, fact in facts.items()) + "."


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return named[1] if named else platform.processor() or platform.machine()
