import errno
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

import p2xn
from p2xn.cli import _fit, _options


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "p2xn", "--help"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert all(name in done.stdout for name in ("demo", "inspect", "fit", "apply"))
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numba", "matplotlib", "pandas"}


def test_version(cli):
    assert cli("--version").out.split() == ["p2xn", p2xn.__version__]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "not enough memory"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "not enough memory"),
        (OSError(errno.ENOSPC, "No space left on device", "out"), "out: No space left"),
        (p2xn.InputError("Bad [/name]."), "Bad [/name]."),
        (KeyError("x"), "P2XN_DEBUG=1"),
    ],
)
def test_any_failure_is_one_message(cli, monkeypatch, error, message):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(_fit, "check_out", fail)
    (line,) = cli("fit", "a.cdf", expect=1).err.splitlines()
    assert line.startswith("Error: ")
    assert message in line


@pytest.mark.parametrize(
    "option", ["--rank=0", "--rank=two", "--rt1=920", "--period=soon", "--mz=a:b", "--method=best"]
)
def test_a_mistyped_option_is_named(cli, option):
    assert option.partition("=")[0] in cli("fit", "a.cdf", option, expect=2).err


def test_a_second_demo_gets_its_own_folder(cli, demo):
    assert "--overwrite" in cli("demo", "--out", demo, expect=1).err
    Path("p2xn-demo").mkdir()
    assert _options.unused_folder("p2xn-demo", overwrite=False) == Path("p2xn-demo-2")


def test_masses():
    assert _options.mass_list("73, 147;207:209 281-282") == [73, 147, 207, 208, 209, 281, 282]
    assert _options.mass_window("50:") == (50, None)


@given(st.text("0123456789:-,. e", max_size=12))
def test_any_list_of_masses_is_read_or_refused(text):
    try:
        masses = _options.mass_list(text)
    except typer.BadParameter:
        return
    assert all(0 <= mass <= 100_000 for mass in masses)
