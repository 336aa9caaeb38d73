"""The package as a whole: its layers and its public names."""

import ast
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

import p2xn

PACKAGE = Path(p2xn.__file__).parent
LAYERS = [
    "cli",
    "report",
    "plot",
    "study",
    "chemistry",
    "simulate",
    "io",
    "decomposition",
    "_engine",
    "_solver",
    "kernels",
]
STEPS = ["_arguments", "_signal", "_coupled", "_exact", "_peaks"]


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            continue
        yield from (name.split(".")[1:] for name in names if name.startswith("p2xn."))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    used = {
        (path.name, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for name, *_ in imported_names(path)
    }
    assert used
    assert not {each for each in used if each[1] in above}


@pytest.mark.parametrize("layer", LAYERS)
def test_no_package_reaches_into_anothers_private_modules(layer):
    assert not [
        (path.name, package, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for package, name, *_ in ([*parts, ""] for parts in imported_names(path))
        if package in set(LAYERS) - {layer} and name.startswith("_")
    ]


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [("_formats", set()), ("_runs", {"_formats"}), ("_tables", set()), ("_libraries", set())],
)
def test_runs_and_their_formats_are_apart_from_tables_and_libraries(folder, allowed):
    folders = {path.name for path in (PACKAGE / "io").iterdir() if path.is_dir()}
    paths = list((PACKAGE / "io" / folder).glob("*.py"))
    used = {name for path in paths for _, name, *_ in imported_names(path)}
    assert paths
    assert used & folders - {folder} == allowed


@pytest.mark.parametrize("step", STEPS)
def test_the_decompositions_steps_use_only_those_before_them(step):
    texts = [path.read_text("utf-8") for path in (PACKAGE / "decomposition" / step).glob("*.py")]
    assert len(texts) > 1
    for later in STEPS[STEPS.index(step) + 1 :]:
        assert not any(f"p2xn.decomposition.{later}" in text for text in texts)


@pytest.mark.parametrize("folder", ["_machinery", "_survey"])
def test_a_studys_folders_keep_to_themselves(folder):
    text = "".join(path.read_text("utf-8") for path in (PACKAGE / "study" / folder).glob("*.py"))
    assert set(re.findall(r"p2xn\.study\.(\w+)", text)) == {folder}


def test_every_public_name_exists_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(p2xn.__all__) - {"__version__"}:
        assert getattr(p2xn, name).__doc__
        assert name in reference


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it relies on GNU's allocator")
def test_freed_arrays_are_used_again_while_recycling():
    script = (
        "import resource, numpy as np; from p2xn._memory import recycling\n"
        "def faults():\n"
        "    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt\n"
        "    arrays = [np.ones(2**18) for _ in range(50)]\n"
        "    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before\n"
        "fresh = min(faults() for _ in range(3))\n"
        "with recycling(2e8): print(min(faults() for _ in range(3)) / fresh)"
    )
    # A Dask cluster in an earlier test leaves a setting that fixes the allocator's thresholds.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    assert float(subprocess.check_output([sys.executable, "-c", script], env=plain)) < 0.1
