import os
from types import SimpleNamespace

import pytest
from filelock import FileLock

from p2xn.cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder. It must end with the exit status `expect`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("P2XN_DEBUG", raising=False)
    # Rendering takes most of a small fit's time. The demo and the plots' own tests do it.
    monkeypatch.setattr("p2xn.report._page._svg", lambda figure: "")

    def run(*arguments, expect=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == expect, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that `p2xn demo` wrote, once for all workers."""
    shared = tmp_path_factory.getbasetemp()
    folder = (shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared) / "demo"
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "applied" / "report.html").exists():
            with pytest.raises(SystemExit) as stop:
                main(["demo", "--out", str(folder)])
            assert not stop.value.code
    return folder
