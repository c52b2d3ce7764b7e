"""The report, in a real browser with the network off. What it shows is held against the command's own files."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from jaxcs.cli.report import genes, page
from jaxcs.support.display import with_interval
from tests import helpers
from tests.helpers import SAMPLES

HOSTILE = "</script><img src=x onerror=alert(1)>"
FILES = ["y.csv", "--samples", "sheet.csv", "--out", "table.csv", "--report", "report.html"]
GENES = 40


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        found = filter(None, map(shutil.which, ["chromium", "chromium-browser", playwright.chromium.executable_path]))
        if not (path := next(found, None)):
            (pytest.fail if os.environ.get("JAXCS_NEEDS_BROWSER") else pytest.skip)("Chromium is not installed")
        expect.set_options(timeout=60_000)
        yield (own := playwright.chromium.launch(executable_path=path))
        own.close()


@pytest.fixture
def opened(browser, run):
    """Run a command, and open its report. Any error, dialog or request fails the test."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1300, "height": 1400}), []

    def open_report(*arguments):
        code, _, messages = run(*arguments, *FILES)
        assert code == 0, messages
        tab, address = context.new_page(), Path("report.html").resolve().as_uri()
        tab.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        tab.on("request", lambda request: request.url.startswith((address, "blob:")) or faults.append(request.url))
        tab.on("pageerror", lambda error: faults.append(error.stack))
        tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        tab.goto(address)
        expect(tab.locator("#waiting"), faults).to_have_count(0)
        return tab, pd.read_csv("table.csv", index_col=0)

    yield open_report
    images = [tab.locator("img").count() for tab in context.pages]
    context.close()
    assert faults == [] and not any(images)


@pytest.fixture
def study(rng, tmp_path, monkeypatch):
    """Two groups of 12 people × 4 visits. A gene, a sample, a person and a group have hostile names."""
    monkeypatch.chdir(tmp_path)
    time, person = np.tile(helpers.times(rng), 2), np.arange(2 * SAMPLES) % 12 + np.repeat([0, 12], SAMPLES)
    rhythms = helpers.waves(time - rng.normal(0, 1, 24)[person], rng.uniform(0, 24, GENES))
    rhythms[:5, SAMPLES:] = rhythms[30:] = 0
    y = helpers.labelled(5 + rhythms + rng.normal(0, 0.3, rhythms.shape))
    y = y.rename(
        index={"g1": HOSTILE, "g2": "=1+1", "g6": "HLA A", "g7": "Per1", "g8": "Per10"}, columns={"s0": HOSTILE}
    )
    y.loc["g39"], y.iloc[7, 3] = 2.0, np.nan
    columns = {
        "time": time,
        "group": np.repeat(["a", f"b%{{x}}{HOSTILE}"], SAMPLES),
        "age": rng.uniform(20, 80, 24)[person],
    }
    sheet = pd.DataFrame(
        {**columns, "subject": [f"p{at}" if at else HOSTILE for at in person]}, y.columns.rename("sample")
    )
    y.to_csv("y.csv")
    sheet.to_csv("sheet.csv")
    return y, sheet


def column(tab, name, section="genes"):
    return tab.locator(f"#{section} tbody td[data-column='{name}']").all_text_contents()


def find(tab, name, section="genes", title=None):
    tab.fill(f"#{section} .search", name)
    expect(tab.locator(f"#{section} .chosen")).to_have_text(title or name)


def drawn(tab, kind):
    """The traces of one kind, by group, as x and y."""
    script = (
        "kind => document.querySelector('#genes .detail').data.filter(it => it.meta == kind).map(it => [it.x, it.y])"
    )
    return [np.array(trace, float) for trace in tab.evaluate(script, kind)]


def saved(tab, button):
    with tab.expect_download() as download:
        tab.click(f"#genes .{button}")
    return pd.read_csv(download.value.path(), index_col=0)


def in_words(row, name):
    return with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"])


def assert_curves_are(tab, curves):
    """``curves`` holds a table of --curves for each group. The page has twice its times."""
    for kind, name in {"curve": "value", "low": "low", "high": "high", "naive": "naive"}.items():
        for (time, line), own in zip(drawn(tab, kind), curves, strict=True):
            np.testing.assert_allclose(time[::2], own["time"])
            np.testing.assert_allclose(line[::2], own[name], rtol=1e-4)


def assert_sorts_and_filters(tab, table, name):
    for order in (table[name].nsmallest(12), table[name].nlargest(12)):
        tab.click(f"#genes th[data-column='{name}'] button")
        assert column(tab, "gene") == list(order.index)
    middle = round(table[name].median(), 2)
    tab.fill(f"#genes [data-filter='{name}']", f"<{middle}")
    assert column(tab, "gene") == list(table[name][table[name] < middle].nlargest(12).index)
    tab.click("#genes .reset")


def test_the_report_of_a_fit(study, opened):
    tab, table = opened("fit", "--offset", "normal:-2,1", "--subject", "subject", "--curves", "curves.csv")
    curves = pd.read_csv("curves.csv", index_col=0)
    assert "40 in all. Each carries" in " ".join(tab.inner_text("#carried").split())
    for words in ("96 samples from 24 individuals", "a mean of -2 h and an SD of 1 h", "corrected score", "clustered"):
        assert words in tab.inner_text("#methods")
    for name in ("Per1", HOSTILE):
        find(tab, name)
        assert column(tab, "gene")[0] == name
        assert [column(tab, it)[0] for it in ("amplitude", "peak_time")] == [
            in_words(table.loc[name], it) for it in ("amplitude", "peak_time")
        ]
        assert_curves_are(tab, [curves.loc[name]])
        np.testing.assert_allclose(drawn(tab, "samples")[0], [study[1]["time"], study[0].loc[name]], atol=1e-3)
    find(tab, "g39")
    assert not drawn(tab, "curve") and "constant" in tab.inner_text("#genes .about-chosen")

    with tab.expect_download() as picture:
        tab.locator("#genes .detail [data-title='Save as SVG']").click(force=True)
    assert picture.value.suggested_filename == "g39.svg" and ">g39<" in Path(picture.value.path()).read_text("utf-8")

    for listed in ('c("per10", "G3")', "Per10\nHLA A\n"):
        tab.fill("#genes .search", listed)
        assert len(column(tab, "gene")) == 2
    tab.fill("#genes .search", "per10, G3, Bmal1")
    assert sorted(column(tab, "gene")) == ["Per10", "g3"] and tab.inner_text("#genes .not-found") == "Not found: Bmal1."
    tab.check("#genes [aria-label='Tick g3']")
    tab.click("#genes .reset")
    assert list(saved(tab, "save-ticked").index) == ["g3"]
    everything = saved(tab, "save-matching")
    numbers = everything.select_dtypes("number").columns
    assert len(numbers) == 14 and "'=1+1" in everything.index
    np.testing.assert_allclose(everything.loc[table.index, numbers], table[numbers], rtol=1e-5)

    assert_sorts_and_filters(tab, table.rename({"'=1+1": "=1+1"}), "amplitude")
    tab.fill("#genes [data-filter='peak_time']", "-4..4")
    tab.fill("#genes [data-filter='q_value']", "0.05")
    assert set(saved(tab, "save-matching").index) == set(table.query("not 4 < peak_time < 20 and q_value < 0.05").index)


def test_a_point_of_the_overview_finds_its_gene(study, opened):
    tab, table = opened("fit", "--offset", "none", "--subject", "subject")
    find(tab, "g35")
    x, y, names = tab.evaluate("(({x, y, text}) => [x, y, text])(document.querySelector('#genes .overview').data[1])")
    at, name = np.argmax(y), table["amplitude"].idxmax()
    assert names[at] == name and [x[at], y[at]] == pytest.approx(
        list(table.loc[name, ["peak_time", "amplitude"]]), 1e-5
    )
    tab.locator("#genes .overview .trace").last.locator(".point").nth(int(at)).click(force=True)
    expect(tab.locator("#genes .chosen")).to_have_text(name)
    assert tab.inner_text("#genes tr[aria-selected=true] [data-column=gene]") == name


def test_the_report_of_a_comparison_of_counts(study, opened, rng):
    counts = pd.DataFrame(rng.poisson(np.exp(study[0].fillna(5) - 1)), study[0].index, study[0].columns)
    counts.to_csv("y.csv")
    options = [
        "--group",
        "group",
        "--offset",
        "normal:0,1",
        "--loss",
        "poisson",
        "--size-factors",
        "total",
        "--group-fits",
        "own.csv",
    ]
    tab, table = opened("compare", *options, "--subject", "subject", "--curves", "curves.csv")
    curves, own = (pd.read_csv(name, index_col=0).loc[HOSTILE] for name in ("curves.csv", "own.csv"))
    find(tab, HOSTILE)
    assert_curves_are(tab, [rows for _, rows in curves.groupby("group")])
    for (_, curve), amplitude in zip(drawn(tab, "curve"), own["amplitude"], strict=True):
        assert np.ptp(np.log(curve)) / 2 == pytest.approx(amplitude, rel=1e-3)
    depth = counts.sum() / np.exp(np.log(counts.sum()).mean())
    np.testing.assert_allclose(np.hstack(drawn(tab, "samples"))[1], counts.loc[HOSTILE] / depth, rtol=2e-4)
    assert tab.locator("#genes .detail .legendtext").all_text_contents() == ["a", f"b%{{x}}{HOSTILE}", "naive"]
    assert in_words(own.iloc[0], "amplitude") in tab.inner_text("#genes .about-chosen")
    assert column(tab, "amplitude_difference") == [in_words(table.loc[HOSTILE], "amplitude_difference")]
    tab.click("#genes .reset")
    assert_sorts_and_filters(tab, table.rename({"'=1+1": "=1+1"}), "amplitude_difference")
    tab.select_option("#genes [data-filter=change]", label="loss")
    assert HOSTILE in column(tab, "gene") and set(column(tab, "change")) == {"loss"}


def test_the_report_of_offsets_gives_a_suspect_the_sign_of_the_table(study, opened):
    sheet = study[1]
    sheet.assign(time=sheet["time"] + 8 * (sheet["subject"] == HOSTILE)).to_csv("sheet.csv")
    tab, people = opened("offsets", "--subject", "subject")
    find(tab, "p3", "people")
    find(tab, HOSTILE, "people")
    assert column(tab, "offset", "people") == [in_words(people.loc[HOSTILE], "offset")]
    listed = tab.locator("#people .unusual td:nth-child(4)").all_text_contents()
    warned = re.findall(r"\(offset (\S+)\)", tab.inner_text("body"))
    assert len(listed) == len(warned) == 4
    np.testing.assert_allclose(np.array([*listed, *warned], float), people["offset"][HOSTILE], atol=2)
    find(tab, "s17", "people", title="p5")
    tab.click("#people .reset")
    tab.click("#people th[data-column=offset] button")
    tab.select_option("#people [data-filter=status]", label="ok")
    assert column(tab, "person", "people") == list(people.query("status == 'ok'")["offset"].nlargest(12).index)
    find(tab, "Per1")
    assert column(tab, "read")[0] == "yes" and len(drawn(tab, "curve")) == 1


def test_a_contrast_draws_its_two_ends(study, opened, run):
    options = ["--offset", "none", "--subject", "subject", "--rhythm-by", "age"]
    run("fit", *FILES[:3], *options, "--at", "age=70", "--out", "old.csv")
    tab, _ = opened("fit", *options, "--at", "Age=70", "--versus", "age=30")
    find(tab, "Per1")
    old, (time, curve) = pd.read_csv("old.csv", index_col=0).loc["Per1"], drawn(tab, "curve")[0]
    np.testing.assert_allclose(curve, old["mesor"] + helpers.waves(time, [old["peak_time"]], old["amplitude"])[0], 1e-5)
    assert [len(x) for x, _ in drawn(tab, "samples")] == [(study[1]["age"] > 50).sum(), (study[1]["age"] < 50).sum()]


def test_a_panel_that_outgrows_the_page_says_what_it_holds(study, opened, monkeypatch):
    monkeypatch.setattr(page, "USUAL_SIZE", 0)
    for name, size in {"ROOM_FOR_TABLE": 2000, "LEAST_FOR_DRAWINGS": 3000, "_CELLS_A_PART": 250}.items():
        monkeypatch.setattr(genes, name, size)
    tab, table = opened("fit", "--offset", "none", "--subject", "subject")
    listed, everyone, carried = map(int, re.findall(r"\d+", tab.inner_text("#carried")))
    assert 2 < carried < listed < everyone == GENES and tab.inner_text("#genes .count") == f"1–12 of {listed} rows"
    last, beyond = table.sort_values("p_value").index[carried - 1 : carried + 1]
    find(tab, last)
    np.testing.assert_allclose(drawn(tab, "samples")[0][1], study[0].loc[last], atol=1e-3)
    find(tab, beyond)
    assert not drawn(tab, "samples") and "carries no samples" in tab.text_content("#genes .detail")


@pytest.mark.slow
def test_a_curve_is_drawn_over_the_study(study, opened):
    tab, table = opened("fit", "--offset", "normal:0,0.5", "--curve", "damped", "--curves", "curves.csv")
    find(tab, name := table.query("status == 'ok'").index[-1])
    assert_curves_are(tab, [pd.read_csv("curves.csv", index_col=0).loc[name]])
