"""The work that a fit gives a GPU: counted on the tests' stand-in device, not timed.

A launch is a Triton kernel, or a dispatched operation other than a view or an allocation. A copy to
or from the host counts too.
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import study
from benchmarks.releases import FIRST_RELEASE, ROOT, unpacked
from benchmarks.scenarios import make
from benchmarks.speed.measure import Suite, Target
from p2xn.simulate import region

_MOST_AN_ITERATION = 200
# It runs in the folder of either release. A first fit checks the kernels, and is not counted.
_SCRIPT = """
import json, sys, warnings, numpy, p2xn
from pathlib import Path
from tests.devices import probes, stand_in
stand_in._install()
warnings.simplefilter("ignore")
folder, found = Path(sys.argv[1]), {}
def launches(events):
    return sum(event.n_bytes > 0 for event in events)
for rank in (3, 10):
    tensor = numpy.load(folder / f"{rank}.npy")
    steps = probes.iterations(tensor, rank, n_iter_init=3, n_iter_max=3)["solver"]
    found[f"an iteration at rank {rank}"] = launches(steps[1])
for _ in range(2):
    record = probes.fit(numpy.load(folder / "3.npy"), 3)[1]
found["a whole default fit of the paper's region"] = launches(record.events)
found["waits for the host in that fit"] = len(record.of_kind("wait"))
if runs := sorted(folder.glob("runs/*.cdf")):
    totals, options = {}, {"period": float(sys.argv[2]), "workers": 1, "device": stand_in.DEVICE}
    def progress(stage, done, total):
        totals[stage] = total
    with stand_in.recording() as record:
        table = p2xn.run_study(runs, progress=progress, **options)
    found["a study"] = launches(record.events)
    found["a region of that study"] = round(found["a study"] / totals["regions"])
    found["a compound of that study"] = round(found["a study"] / len(table.spectra))
print(json.dumps(found))
"""


def count(suite: Suite) -> None:
    """Count for both releases: iterations, a whole fit, and a study of 6 runs and 60 compounds."""
    with TemporaryDirectory() as name:
        folder, period = Path(name), 0.0
        np.save(folder / "3.npy", make("paper3", 0).tensor)
        np.save(folder / "10.npy", region((80, 300, 18, 6), 10, dtype=np.float32).tensor)
        if not suite.quick:
            period = study.make(folder / "runs", 0).period
        command = [sys.executable, "-c", _SCRIPT, name, str(period)]
        then, now = (
            json.loads(subprocess.run(command, cwd=at, stdout=subprocess.PIPE, check=True).stdout)
            for at in (unpacked(FIRST_RELEASE, folder / "first"), ROOT)
        )
    suite.tables["counts"] = [
        {"launches (counted)": case, FIRST_RELEASE: f"{then[case]:,}", "now": f"{now[case]:,}"}
        for case in now
    ]
    for case in now:
        if case.startswith("an iteration"):
            suite.targets.append(Target(f"launches in {case}", now[case], None, _MOST_AN_ITERATION))
        elif case.startswith(("a whole", "a study")):
            what = f"launches in {case}, over {FIRST_RELEASE}'s"
            suite.targets.append(Target(what, now[case] / then[case], at_most=0.1))
