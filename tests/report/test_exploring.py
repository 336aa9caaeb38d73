"""What a chemist does with the page: zoom, click, filter, drop and copy."""

import numpy as np
import pytest

import p2xn
from p2xn import simulate
from p2xn.chemistry import Fits, chromatograms, quantifier_ions
from p2xn.io import LibraryEntry, read_library
from p2xn.report import write_report
from tests.chemistry.tables import table_of

HELPERS = """
    const set = (id, value) => {
        one(id)[typeof value === "boolean" ? "checked" : "value"] = value;
        for (const kind of ["input", "change"]) one(id).dispatchEvent(new Event(kind));
    };
    const shown = () => all("#compounds tbody tr:not([hidden])").map(r => r.cells[0].textContent);
    const dots = () => all("#chromatogram circle");
    const drag = (dot, half) => {
        const svg = dot.closest("svg"), { x, y } = dot.getBoundingClientRect();
        for (const [kind, step] of [["pointerdown", -half], ["pointerup", half]])
            svg.dispatchEvent(new PointerEvent(kind, { clientX: x + step, clientY: y + step }));
    };
"""


@pytest.fixture(scope="module", params=[2.0, 0], ids=["GCxGC", "GC-MS"])
def study(request, tmp_path_factory):
    """Three compounds in two runs. Unfolded, each modulation's slice of one is a peak."""
    folder, period = tmp_path_factory.mktemp("runs"), request.param
    small = {"n_modulations": 40, "period": 2.0, "mz": range(50, 110), "span": 3, "absent": 0}
    places = [[24, 0.7], [38, 1.0], [52, 1.3]]
    simulate.study(folder / "runs", 2, 3, positions=places, streaks=0, **small)
    table = p2xn.run_study(folder / "runs", period=period, out=folder / "out")
    fits = Fits.of(folder / "out", table)
    write_report(folder / "report.html", table, source=fits)
    return table, fits, folder / "report.html"


def test_the_compounds_explain_all_but_the_baseline(study):
    table, fits, _ = study
    for each in chromatograms(fits, list(table.spectra.index), table.samples):
        assert each.explained.sum() == pytest.approx(table.areas.loc[each.sample].sum(), rel=0.02)
        left = each.measured - each.explained
        assert np.nanmax(np.abs(left - np.nanmedian(left))) < 0.15 * each.explained.max()


def test_the_chromatogram_zooms_and_a_click_opens_the_evidence(study, browse):
    seen = browse(
        study[2],
        HELPERS
        + """const whole = dots().length, label = dots().at(-1).textContent.trim();
        drag(dots().at(-1), 0);
        const title = one("#evidence-title").textContent.trim();
        drag(dots().at(-1), 8);
        const zoomed = dots().map(dot => dot.textContent.trim());
        for (const layer of ["explained", "left"]) set("#layer", layer);
        const drawn = one("#chromatogram").innerHTML.replace(/href=".*?"/, "");
        const faults = /NaN|undefined/.test(drawn);
        one("#whole").click();
        return { whole, label, title, zoomed, faults, again: dots().length };""",
    )
    assert seen["whole"] == seen["again"] >= 3
    assert seen["title"] == f"Evidence for {seen['label']}"
    assert seen["zoomed"] == [seen["label"]]
    assert not seen["faults"]


def test_filters_minutes_and_dropping_many(tmp_path, browse):
    table = table_of([[100, 90, 80, 70], [100, 0, 80, 70]])
    peak = table.peaks["peak"]
    table = table.assign(rt1_s=peak.map({"P1": 60.0, "P2": 90.0, "P3": 150.0, "P4": 240.0}))
    table = table.with_flag("background", peak == "P4").with_flag("cut_off", peak == "P3")
    write_report(tmp_path / "report.html", table, settings={"results": "r1"})
    seen = browse(
        tmp_path / "report.html",
        HELPERS
        + """const steps = [shown()];
        const step = (id, value, back) => { set(id, value); steps.push(shown()); set(id, back); };
        step("#background", true, false);
        step("#flag", "cut_off", "any");
        step("#flag", "none", "any");
        step("#least", 2, "");
        set("#from", 80);
        set("#minutes", true);
        step("#to", 2, "");
        const column = all("#compounds th").findIndex(th => th.textContent === "rt1 (min)");
        one("#drop-shown").click();
        const dropped = [...corrections.keys()];
        one("#undo-all").click();
        isExported = true;
        const minutes = rows.map(row => Number(row.cells[column].textContent));
        return [steps, minutes, dropped, corrections.size];""",
    )
    steps, minutes, dropped, n_left = seen
    expected = ["P1 P2 P3", "P1 P2 P3 P4", "P3", "P1 P2", "P1 P3", "P2"]
    assert [" ".join(step) for step in steps] == expected
    assert (minutes, dropped, n_left) == ([1, 1.5, 2.5, 4], ["P2", "P3"], 0)


def test_a_copied_spectrum_is_msp(study, browse, tmp_path):
    table, _, page = study
    (tmp_path / "copied.msp").write_text(browse(page, 'return one("#msp").value;'))
    (entry,) = read_library(tmp_path / "copied.msp")
    best = p2xn.search_library(table, [entry]).set_index("peak")["match"]
    assert best[entry.name] > 990


def test_no_unrelated_hit_is_drawn_as_a_match(tmp_path, browse):
    table = table_of([[100.0]])
    mz, own = table.spectra.columns.to_numpy(), table.spectra.to_numpy()[0]
    seen = []
    for heights in (own, np.where(own > 0, 0.01, 1)):
        library = [LibraryEntry("Something", mz, heights)]
        hits = p2xn.search_library(table, library)
        write_report(tmp_path / "report.html", table.with_names(hits), hits=hits, library=library)
        script = """return [one("#charts").textContent.includes("Something"),
            all("#compounds th").some(th => th.textContent === "Match"),
            all("b").some(b => b.textContent.includes("named none"))];"""
        seen.append(browse(tmp_path / "report.html", script))
    assert seen == [[True, True, False], [False, False, True]]


def test_the_quantifier_is_an_ion_that_neighbours_lack():
    table = table_of([[100.0, 100.0]])
    spectra = table.spectra.iloc[:, :3] * 0 + np.array([[1.0, 0.6, 0.0], [1.0, 0.0, 0.5]])
    ions = quantifier_ions(p2xn.PeakTable(table.peaks, spectra))
    assert ions.tolist() == spectra.columns[1:].tolist()
