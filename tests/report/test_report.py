import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import p2xn
from p2xn.chemistry import Fits
from p2xn.io import LibraryEntry, read_corrections
from p2xn.report import write_report
from tests.chemistry.tables import table_of

MARKUP = "</script><img src=x onerror=\"document.title='run'\"> $a^$ & <!-- 苯 {{ 1 }}"


@pytest.fixture(scope="module")
def calibrated_page(tmp_path_factory):
    samples = ["blank", "low", "high", MARKUP]
    table = table_of([[0, 90], [100, 80], [400, 70], [250, 60]], samples)
    library = [LibraryEntry(MARKUP, table.spectra.columns.to_numpy(), table.spectra.to_numpy()[0])]
    hits = p2xn.search_library(table, library)
    table = replace(table.with_names(hits), notes=(f"Look at {MARKUP}",))
    calibration = p2xn.calibrate(table, pd.DataFrame({"P1 (ng)": [0, 1, 4]}, samples[:3]))
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(
        path,
        calibration.quantify(table),
        calibration=calibration,
        hits=hits,
        library=library,
        summary=MARKUP,
        figures=[(MARKUP, p2xn.plot.spectrum(table, "P1", library[0]))],
        settings={"files": [MARKUP]},
    )
    return path


def test_the_page_is_self_contained_and_starts_with_the_answer(calibrated_page):
    page = calibrated_page.read_text("utf-8")
    order = ["2 compounds in 4 samples", "1 warning", "<h2>Concentrations", "<h2>Compounds"]
    assert sorted(order, key=page.index) == order
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert "<img src=x" not in page


def test_names_stay_text_and_the_evidence_is_drawn(calibrated_page, browse):
    seen = browse(
        calibrated_page,
        """return {
            title: document.title,
            pictures: all("img").map(picture => picture.naturalWidth > 0),
            name: one("#compounds tbody td.text").textContent,
            heading: one("#evidence-title").textContent,
            charts: all("#charts svg").length,
            unknown: [...all("#concentrations tbody tr")].at(-1).innerText,
            broken: all("svg").some(svg => /NaN|undefined/.test(svg.outerHTML)),
        };""",
    )
    assert seen.pop("unknown").split("\t") == [MARKUP, "2.500"]
    assert seen == {
        "title": "p2xn report",
        "pictures": [True],
        "name": MARKUP,
        "heading": f"Evidence for P1 {MARKUP}",
        "charts": 4,
        "broken": False,
    }


def test_a_large_study_sorts_filters_and_shows_any_peak(tmp_path, browse):
    rng = np.random.default_rng(0)
    areas = np.rint(rng.uniform(10, 9000, (200, 2000)))
    areas[7, 1233] = 9999
    table = table_of(areas)
    table = table.with_flag(
        "cut_off", (table.peaks["peak"] == "P1234") & (table.peaks["sample"] == "s8")
    )
    write_report(tmp_path / "report.html", table)
    assert (tmp_path / "report.html").stat().st_size < 25e6
    seen = browse(
        tmp_path / "report.html",
        """const heading = all("#compounds th").find(th => th.textContent === "Largest area");
        heading.click(); heading.click();
        one("#compounds tbody tr").click();
        const found = words => {
            one("#filter").value = words;
            one("#filter").dispatchEvent(new Event("input"));
            return all("#compounds tbody tr:not([hidden])").map(row => row.cells[0].textContent);
        };
        const values = all("#values tbody tr").map(row => [...row.cells].map(c => c.textContent));
        return {
            dots: all("#overview circle").length,
            chosen: one("#evidence-title").textContent.trim(),
            areas: values.map(row => Number(row[1])),
            flagged: values.filter(row => row.at(-1)).map(row => row[0]),
            found: [found("CUT_OFF"), found("p12"), found("349").length],
        };""",
    )
    assert seen == {
        "dots": 2000,
        "chosen": "Evidence for P1234",
        "areas": areas[:, 1233].tolist(),
        "flagged": ["s8"],
        "found": [["P1234"], ["P12"], 6],
    }


def test_differences_are_shown_and_corrections_are_exported(tmp_path, browse):
    region = p2xn.simulate.region((40, 40, 12, 6), 3, random_state=0)
    model = p2xn.parafac2xn(region.tensor, 3)
    table = p2xn.peak_table(model)
    is_raised = (table.peaks["peak"] == "P3") & table.peaks["sample"].isin(table.samples[3:])
    table = table.assign(area=table.peaks["area"] * (1 + 99 * is_raised))
    sheet = pd.DataFrame({"group": ["control"] * 3 + [MARKUP] * 3}, table.samples)
    write_report(
        tmp_path / "report.html",
        table,
        comparison=p2xn.compare_groups(table, sheet),
        source=Fits.of(model, table, region.tensor),
        settings={"results": "r1"},
    )
    seen = browse(
        tmp_path / "report.html",
        """const first = one("#evidence-title").textContent.trim();
        one("#new-name").value = '=1,2-"diol"; µ';
        one("#rename").click();
        all("#compounds tbody tr").find(row => row.cells[0].textContent === "P1").click();
        one("#merge-into").value = "p2";
        one("#merge").click();
        isExported = true;
        return {
            first, title: document.title, sections: all("h2").slice(0, 2).map(h => h.textContent),
            signals: all("#signals svg").length, pictures: all("#differences svg").length,
            faults: all("svg").filter(svg => svg.outerHTML.includes("NaN")).length,
            csv: correctionsCsv(),
        };""",
    )
    (tmp_path / "corrections.csv").write_text(seen.pop("csv"), "utf-8", newline="")
    assert read_corrections(tmp_path / "corrections.csv")[1:] == (
        "r1",
        [("P3", "rename", '=1,2-"diol"; µ'), ("P1", "merge", "P2")],
    )
    assert seen == {
        "first": "Evidence for P3",
        "title": "p2xn report",
        "sections": ["Differences", "Quality"],
        "signals": 9,
        "pictures": 2,
        "faults": 0,
    }


def test_no_compounds_is_a_page_too(tmp_path):
    table = table_of([[1.0]])
    write_report(tmp_path / "report.html", p2xn.PeakTable(table.peaks[:0], table.spectra[:0]))
    assert "No compounds found" in (tmp_path / "report.html").read_text("utf-8")
