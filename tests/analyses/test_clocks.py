import json
import re

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from experiments import clocks as experiment
from jaxcs import JaxcsWarning, compare, estimate_offsets, fit, offsets, plots, read_study
from tests import helpers
from tests.helpers import SAMPLES

SUBJECT = np.arange(SAMPLES) % 12
NAMES = np.array(list("lkjihgfedcba"))[SUBJECT]


def study(rng, sd=1.5, subject=SUBJECT, genes=200):
    """Values, times and each person's offset. Half of the genes are rhythmic."""
    time, own = helpers.times(rng), rng.normal(0, sd, subject.max() + 1)
    curves = helpers.waves(time - own[subject], rng.uniform(0, 24, genes)) * (np.arange(genes) % 2)[:, None]
    return (
        5 + curves + rng.normal(0, 0.3, (genes, SAMPLES)) + rng.normal(0, 0.3, (genes, len(own)))[:, subject],
        time,
        own,
    )


def test_people_come_back_in_order_with_their_offsets(rng):
    y, time, own = study(rng)
    clocks = estimate_offsets(helpers.labelled(y), time, subject=NAMES)
    table = clocks.table
    assert (
        list(table) == ["offset", "offset_low", "offset_high", "n", "status"] and "".join(table.index) == "lkjihgfedcba"
    )
    np.testing.assert_allclose(table["offset"], own - own.mean(), atol=0.35)
    assert table["offset"].mean() == pytest.approx(0, abs=1e-9) and (table["n"] == 4).all()
    assert clocks.sd == pytest.approx(own.std(), rel=0.1) and 0.5 < clocks.sd_low < clocks.sd < clocks.sd_high < 3
    assert clocks.offset.moments()[:2] == (0, clocks.sd) and "average person's wall clock" in repr(clocks)
    assert len(clocks.genes) == 50 and all(int(name[1:]) % 2 for name in clocks.genes)
    assert np.median(helpers.apart(clocks.samples["read_time"], time - (own - own.mean())[SUBJECT])) < 0.4
    assert len(plots.people(clocks).collections[1].get_offsets()) == 12 and plots.read_times(clocks).get_legend()


@pytest.mark.parametrize("seed", range(3))
def test_units_and_orders_change_nothing(seed):
    y, time, _ = study(rng := np.random.default_rng(seed))
    plain, order = estimate_offsets(y, time, subject=NAMES), rng.permutation(SAMPLES)
    scaled = rng.permutation(y * rng.lognormal(0, 3, (200, 1)) + rng.normal(0, 100, (200, 1)))
    other = estimate_offsets(scaled[:, order], 60 * time[order], subject=NAMES[order], period=1440)
    assert other.sd / 60 == pytest.approx(plain.sd, rel=1e-5)
    np.testing.assert_allclose(other.table["offset"][plain.table.index] / 60, plain.table["offset"], atol=1e-4)


def test_every_kind_of_matrix_gives_the_same_in_any_blocks(rng):
    y, time, _ = study(rng, genes=5000)
    expected = estimate_offsets(y, time, subject=SUBJECT).table
    for matrix in (sparse.csr_matrix(y), da.from_array(y, chunks=(1700, 20)), anndata.AnnData(y.T)):
        pd.testing.assert_frame_equal(estimate_offsets(matrix, time, subject=SUBJECT).table, expected)


@pytest.mark.slow
def test_counts_with_missing_values_and_a_batch_from_one_sample_a_person(rng):
    y, time, own = study(rng, subject=np.arange(SAMPLES))
    batch, depth = rng.integers(0, 2, SAMPLES), rng.lognormal(0, 0.5, SAMPLES)
    counts = 1.0 * rng.poisson(depth * np.exp(y - 1 + rng.normal(0, 2, (200, 1)) * batch))
    counts[rng.uniform(size=y.shape) < 0.15] = np.nan
    clocks = estimate_offsets(counts, time, loss="poisson", size_factors=depth, covariates={"batch": batch})
    assert np.corrcoef(clocks.table["offset"], own)[0, 1] > 0.85 and clocks.sd_low < own.std() < clocks.sd_high


def test_named_genes_alone_are_read(rng):
    y, time, own = study(rng)
    with pytest.warns(JaxcsWarning, match="lacks 1 named gene: Per9"):
        clocks = estimate_offsets(
            helpers.labelled(y), time, subject=SUBJECT, genes=[*(f"g{at}" for at in range(1, 20, 2)), "Per9"]
        )
    assert set(clocks.genes) == {f"g{at}" for at in range(1, 20, 2)} and len(clocks.notes) == 1
    assert np.corrcoef(clocks.table["offset"], own)[0, 1] > 0.9


def test_a_fit_uses_the_spread_with_its_doubt_and_keeps_its_tests(rng):
    y, time, _ = study(rng)
    options = {"subject": SUBJECT, "error_model": "classical"}
    result = fit(y, time, offset="estimate", **options)
    clocks, table = result.clocks, result.table
    exact = fit(y, time, offset=offsets.Normal(0, clocks.sd), **options)
    helpers.assert_same(table, exact.table, columns=["amplitude", "peak_time", "p_value"])
    helpers.assert_same(table, fit(y, time, offset=clocks.offset, **options).table)
    # The amplitude grows as exp(ω² sd² / 2), and the interval is about four standard errors wide.
    added = (np.pi / 12) ** 2 / 2 * (clocks.sd_high**2 - clocks.sd_low**2) / 4 * table["amplitude"]
    np.testing.assert_allclose(
        np.sqrt(table["amplitude_se"] ** 2 - exact.table["amplitude_se"] ** 2)[1::2], added[1::2], rtol=0.15
    )
    assert exact.clocks is None and json.loads(json.dumps(result.settings))["estimated_offsets"]["sd"] == clocks.sd


def test_known_offsets_put_peaks_on_internal_time(rng):
    y, time, own = study(rng)
    known = np.where(own > np.median(own), own - 3, np.nan)  # the late half, who are no fair sample
    options = {"subject": SUBJECT, "error_model": "classical"}
    result = fit(y, time - 3, offset="estimate", known_offsets=known[SUBJECT], **options)
    np.testing.assert_allclose(result.clocks.table["offset"], own - 3, atol=0.4)
    truth = fit(y, time - own[SUBJECT], offset=None, **options).table
    assert np.median(helpers.apart(result.table["peak_time"], truth["peak_time"])[1::2]) < 0.2


def test_each_group_gets_its_own_spread(rng):
    (a, time_a, own_a), (b, time_b, own_b) = study(rng, 0.5), study(rng, 2)
    arguments = np.hstack([a, b]), np.append(time_a, time_b), np.repeat(["a", "b"], SAMPLES)
    options = {"subject": np.append(SUBJECT, SUBJECT + 12), "error_model": "classical"}
    comparison = compare(*arguments, offset="estimate", **options)
    assert [one.sd for one in comparison.clocks.values()] == pytest.approx([own_a.std(), own_b.std()], rel=0.15)
    given = {name: one.offset for name, one in comparison.clocks.items()}
    pd.testing.assert_frame_equal(comparison.table, compare(*arguments, offset=given, **options).table)
    flat = np.hstack([a, rng.normal(size=b.shape)]), *arguments[1:]
    with pytest.raises(ValueError, match="In group b: .*too little rhythm"):
        compare(*flat, offset="estimate", **options)
    assert list(compare(*flat, offset={"a": "estimate", "b": None}, **options).clocks) == ["a"]


@pytest.mark.slow
@pytest.mark.parametrize("subject", [SUBJECT, np.arange(SAMPLES)], ids=["four samples each", "one"])
def test_swapped_samples_are_named_and_kept_out_of_the_spread(rng, subject):
    y, time, own = study(rng, 1, subject)
    clean = estimate_offsets(y, time, subject=subject)
    time[[5, 30]] = time[[30, 5]]
    with pytest.warns(JaxcsWarning, match=r"2 samples contradict.*s5 \(.*s30 \("):
        clocks = estimate_offsets(helpers.labelled(y), time, subject=subject)
    assert list(clocks.samples.query("status == 'suspect'").index) == ["s5", "s30"]
    assert list(clocks.table.query("status == 'suspect'").index) == list(subject[[5, 30]])
    assert clocks.sd == pytest.approx(clean.sd, rel=0.1)


@pytest.mark.parametrize("hours", [8, -8])
def test_a_suspects_offset_has_the_same_sign_in_the_warning_and_in_the_table(rng, hours):
    y, time, own = study(rng, 0.7)
    with pytest.warns(JaxcsWarning, match="4 samples contradict") as caught:
        clocks = estimate_offsets(y, time + hours * (SUBJECT == 2), subject=SUBJECT)
    named = np.array(re.findall(r"offset ([-+][\d.]+)", str(caught[0].message)), float)
    assert [*named, clocks.table["offset"][2]] == pytest.approx([own[2] + hours] * 5, abs=1.5)


def test_people_whom_the_spread_leaves_out_are_named(rng):
    y, time, _ = study(rng, 0.7)
    with pytest.warns(JaxcsWarning, match="8 samples contradict.*shifted clock"):
        clocks = estimate_offsets(y, time + 7.5 * (SUBJECT == 2) - 7.5 * (SUBJECT == 7), subject=SUBJECT)
    assert list(clocks.table.query("status == 'suspect'").index) == [2, 7]


@pytest.mark.slow
def test_samples_with_no_values_are_left_out_and_are_no_suspects(rng):
    y, time, _ = study(rng)
    y[:, 3], y[:, 8] = np.nan, 0
    with pytest.warns(JaxcsWarning, match="leave out 2 samples with no values to read: s3, s8"):
        clocks = estimate_offsets(helpers.labelled(y), time, subject=SUBJECT)
    rest = np.delete(np.arange(SAMPLES), [3, 8])
    assert clocks.sd == pytest.approx(estimate_offsets(y[:, rest], time[rest], subject=SUBJECT[rest]).sd)
    assert (clocks.samples["status"] == "ok").all() and clocks.table["n"].sum() == SAMPLES - 2


def test_known_offsets_that_the_genes_contradict_are_named(rng):
    y, time, own = study(rng)
    with pytest.warns(JaxcsWarning, match="Check their sign"):
        estimate_offsets(y, time, subject=NAMES, known_offsets=-own[SUBJECT])
    typo = np.where(SUBJECT < 4, own[SUBJECT] + 10 * (SUBJECT == 1), np.nan)
    with pytest.warns(JaxcsWarning, match="contradict the known offset of k,"):
        clocks = estimate_offsets(y, time, subject=NAMES, known_offsets=typo)
    np.testing.assert_allclose(clocks.table["offset"][4:], own[4:], atol=0.5)


def test_groups_must_share_an_origin_of_time(rng):
    (a, time_a, own), (b, time_b, _) = study(rng), study(rng)
    arguments = np.hstack([a, b]), np.append(time_a, time_b), np.repeat(["a", "b"], SAMPLES)
    options = {"subject": np.append(SUBJECT, SUBJECT + 12), "error_model": "classical"}
    known = np.append(own[SUBJECT], np.full(SAMPLES, np.nan))
    with pytest.raises(ValueError, match="put a on internal time, but b has none"):
        compare(*arguments, offset="estimate", known_offsets=known, **options)
    with pytest.warns(JaxcsWarning, match="Every peak_shift includes"):
        compare(*arguments, offset={"a": "estimate", "b": offsets.Normal(-2, 1)}, **options)


@pytest.mark.slow
def test_a_batch_that_follows_the_day_is_no_rhythm(rng):
    time = helpers.times(rng)
    batch = 1.0 * (time % 24 < 12)
    y = rng.normal(size=(200, SAMPLES)) + rng.normal(0, 2, (200, 1)) * batch
    with pytest.raises(ValueError, match="too little rhythm"):
        estimate_offsets(y, time, covariates={"batch": batch})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": np.random.default_rng(1).uniform(0, 24, SAMPLES)}, "too little rhythm.*zero_mean"),
        ({"time": np.arange(SAMPLES) % 2 * 12}, "too little of the cycle"),
        ({"time": np.arange(SAMPLES) % 2 * 12 + np.linspace(0, 1, SAMPLES)}, "too little of the cycle"),
        ({"time": np.linspace(8, 12, SAMPLES)}, "too little of the cycle"),
        ({"genes": []}, "names no gene"),
        ({"subject": SUBJECT % 3}, "at least 4 people"),
        ({"genes": [1, 3]}, "from 2 genes"),
        ({"genes": ["Per1"]}, "none of the genes Per1"),
        ({"loss": "logistic"}, "takes values of 0 to 1"),
        ({"size_factors": "total"}, "log link"),
        ({"level": 95}, "level"),
    ],
)
def test_what_cannot_be_read_is_refused(rng, change, message):
    y, time, _ = study(rng)
    with pytest.raises(ValueError, match=message):
        estimate_offsets(y, **{"time": time, "subject": SUBJECT, **change})


def test_the_commands_write_the_table_and_the_pictures(rng, run, tmp_path):
    y, time, _ = study(rng)
    helpers.labelled(y).to_csv(tmp_path / "y.csv")
    pd.DataFrame({"time": time, "subject": NAMES}, helpers.labelled(y).columns.rename("sample")).to_csv(
        tmp_path / "s.csv"
    )
    given = [tmp_path / "y.csv", "--samples", tmp_path / "s.csv", "--subject", "subject"]
    assert run("offsets", *given, "--out", tmp_path / "people.csv", "--report", tmp_path / "people.html")[0] == 0
    clocks = estimate_offsets(y, time, subject=NAMES)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "people.csv", index_col=0), clocks.table, check_index_type=False
    )
    assert json.loads((tmp_path / "people.csv.json").read_text())["sd"] == pytest.approx(clocks.sd)
    assert (tmp_path / "people.html").read_text(encoding="utf-8").count("<section") == 2
    assert "Give --subject subject" in run("offsets", *given[:3])[2]
    assert run("fit", *given, "--offset", "estimate", "--out", tmp_path / "fit.xlsx")[0] == 0
    settings = pd.read_excel(tmp_path / "fit.xlsx", "settings", index_col=0)["value"]
    assert json.loads(settings["estimated_offsets"])["sd"] == pytest.approx(clocks.sd)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(("people", "visits", "sd"), helpers.thinned([(20, 8, 2), (60, 1, 0), (40, 2, 1)], 3))
def test_intervals_cover_among_correlated_genes(rng, people, visits, sd):
    figures = experiment.simulated(people, visits, sd, 30, rng)
    assert figures["people covered"] >= 90 and figures["amplitudes covered"] >= 90 and not figures["refused"]
    assert figures["spread covered"] >= 80  # three standard errors under 95, for 30 studies
    assert figures.get("amplitudes moved, with no offsets", 0) < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("hard", helpers.thinned([{"strength": 0.3}, {"hours": 8}], 2), ids=str)
def test_weak_panels_and_clinic_hours_get_intervals_that_cover(rng, hard):
    figures = experiment.simulated(60, 1, 1, 30, rng, **hard)
    assert figures["spread covered"] >= 80 and figures["its interval's width"] > 1.3 and figures["refused"] < 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("name", ["blood-ratios", "blood-probes"])
def test_blood_offsets_follow_melatonin(data, name):
    for group in pd.read_csv(data / name / "samples.csv")["group"].unique():
        figures = experiment.beside_melatonin(data / name, group)
        assert figures["error beside zeros"] <= 0.8 and figures["holds DLMO's SD"]
        assert figures["amplitude slope"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_offsets_that_are_added_to_muscle_come_back(rng, data):
    muscle = read_study(data / "mouse-muscle" / "expression.csv.gz", data / "mouse-muscle" / "samples.csv")
    figures = experiment.spoilt_times(muscle, 10, rng)
    assert figures["median correlation"] >= 0.8 and figures["swaps found exactly"] >= 70


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_every_swap_by_12_h_is_found_in_18_liver_samples(data):
    folder = data / "liver-counts"
    liver = read_study(folder / "expression.csv.gz", folder / "samples.csv", where={"group": "NC"})
    time = liver.time.to_numpy()
    assert len(pairs := np.argwhere(time[:, None] + 12 == time)) == 27
    for pair in pairs:
        swapped = time.copy()
        swapped[pair] = time[pair[::-1]]
        clocks = estimate_offsets(liver.expression, swapped, loss="negative_binomial", size_factors="median_ratio")
        assert set(np.flatnonzero(clocks.samples["status"] == "suspect")) == set(pair)
