import re

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, sparse

from jaxcs import JaxcsWarning, fit, offsets, read_study, scan_periods
from tests.helpers import OFFSET, SAMPLES, labelled

EVEN = np.arange(SAMPLES) * 1.5
PERIODS = np.array([21.0, 22.5, 24.0, 26.5])
NUMBERS = ["period", "period_low", "period_high", "amplitude", "peak_time", "p_value"]


def rhythms(rng, time, periods=PERIODS, noise=0.3):
    return (
        5
        + np.cos(2 * np.pi * (time - 6) / np.array(periods)[:, None])
        + rng.normal(0, noise, (len(periods), len(time)))
    )


def scanned(y, time, **options):
    return scan_periods(y, time, **{"offset": None} | options).table


def least_squares(values, time, columns):
    """The period, amplitude and peak, by a search over ordinary regressions."""

    def solved(period):
        design = np.column_stack([np.cos(2 * np.pi * time / period), np.sin(2 * np.pi * time / period), columns])
        return np.linalg.lstsq(design, values)

    start = min(np.linspace(20, 28, 33), key=lambda period: solved(period)[1][0])
    period = optimize.minimize_scalar(lambda one: solved(one)[1][0], (start - 0.1, start + 0.1)).x
    cos, sin = solved(period)[0][:2]
    return period, np.hypot(cos, sin), np.arctan2(sin, cos) / (2 * np.pi) % 1 * period


@pytest.mark.skipif("floating_mean" not in signal.lombscargle.__doc__, reason="it came with SciPy 1.15")
@pytest.mark.parametrize("even", [True, False])
def test_the_periodogram_and_its_peak_are_scipys(rng, even):
    time = EVEN if even else rng.uniform(0, 72, SAMPLES)
    y = rhythms(rng, time)
    scan, fine = scan_periods(y, time, offset=None), np.linspace(20, 28, 8001)
    for gene, shares in scan.periodogram().iterrows():
        coarse, exact = (
            signal.lombscargle(time, y[gene], 2 * np.pi / periods, normalize=True, floating_mean=True)
            for periods in (shares.index.to_numpy(), fine)
        )
        np.testing.assert_allclose(shares, coarse, atol=1e-10)
        assert scan.table["period"][gene] == pytest.approx(fine[exact.argmax()], abs=0.003)


def test_covariates_and_missing_values_give_least_squares(rng):
    time, batch = rng.uniform(0, 72, SAMPLES), rng.integers(0, 2, SAMPLES)
    y = rhythms(rng, time) + 0.05 * time + 3 * batch
    y[1:][rng.uniform(size=(3, SAMPLES)) < 0.2] = np.nan
    table = scanned(y, time, covariates=pd.DataFrame({"drift": time, "batch": np.array(["a", "b"])[batch]}))
    columns = np.column_stack([np.ones(SAMPLES), time, batch])
    expected = [
        least_squares(row[kept], time[kept], columns[kept]) for row, kept in zip(y, np.isfinite(y), strict=True)
    ]
    np.testing.assert_allclose(table[["period", "amplitude", "peak_time"]], expected, atol=0.003)


@pytest.mark.parametrize("model", ["berkson", "classical"])
@pytest.mark.parametrize("subject", [None, np.arange(SAMPLES) % 6], ids=["samples", "people"])
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_amplitude_and_peak_are_those_of_a_fit_at_the_best_period(rng, model, subject):
    y, given = rhythms(rng, EVEN, [22.5]), {"offset": OFFSET, "error_model": model, "subject": subject}
    found = scanned(y, EVEN, **given).iloc[0]
    fitted = fit(y, EVEN, period=found["period"], **given).table.iloc[0]
    assert found["amplitude"] == pytest.approx(fitted["amplitude"], rel=0.002)
    assert found["peak_time"] == pytest.approx(fitted["peak_time"], abs=0.01)


@pytest.mark.filterwarnings("ignore:The values drift")  # at this size, the blurred ends of the series show
def test_the_classical_model_corrects_the_period_and_auto_says_when_it_would(rng):
    offset, internal = offsets.Normal(0, 2.5), rng.uniform(0, 48, 40_000)
    y, time = rhythms(rng, internal, [23.0]), internal + offset.sample(len(internal), rng)
    with pytest.warns(JaxcsWarning, match="too long"):
        naive = scanned(y, time, offset=offset).iloc[0]
    corrected = scanned(y, time, offset=offset, error_model="classical").iloc[0]
    assert naive["period"] > 23.4
    np.testing.assert_allclose(list(corrected[["period", "amplitude", "peak_time"]]), [23, 1, 6], rtol=0.02)
    assert corrected["period"] == pytest.approx(23, abs=0.08)


@pytest.mark.filterwarnings("ignore:People's series start")
def test_baselines_move_no_period_when_people_are_seen_at_different_times(rng):
    subject = np.arange(20).repeat(6)
    time = rng.uniform(0, 52, 20)[subject] + np.tile(np.arange(0, 24, 4), 20)
    y = rhythms(rng, time, noise=0.1) + rng.normal(0, 10, (4, 20))[:, subject]
    np.testing.assert_allclose(scanned(y, time, subject=subject)["period"], PERIODS, atol=0.2)


@pytest.mark.parametrize("subject", [None, np.arange(SAMPLES) % 8], ids=["samples", "people"])
def test_order_units_and_neighbours_change_nothing(rng, subject):
    y, order = rhythms(rng, EVEN), rng.permutation(SAMPLES)
    y[2, ::7] = np.nan
    table = scanned(y, EVEN, subject=subject)[NUMBERS]
    shuffled = None if subject is None else subject[order]
    other = scanned(1e-30 * (y[:0:-1, order] + 1e6), 60 * EVEN[order], periods=(1200, 1680), subject=shuffled)
    np.testing.assert_allclose(other[NUMBERS][::-1] / [60, 60, 60, 1e-30, 60, 1], table[1:], rtol=1e-4)


@pytest.mark.parametrize("store", [sparse.csr_array, lambda y: da.from_array(y, 2), lambda y: anndata.AnnData(y.T)])
def test_other_containers_give_the_same_table(rng, store):
    y = rhythms(rng, EVEN)
    np.testing.assert_allclose(scanned(store(y), EVEN)[NUMBERS], scanned(y, EVEN)[NUMBERS], rtol=1e-6)


def test_each_failure_has_its_status(rng):
    y = rhythms(rng, EVEN, [24, 19, 30, 24, 24, 24])
    y[3], y[4], y[5, 4:] = 7.0, np.nan, np.nan
    scan = scan_periods(y, EVEN, offset=None)
    assert list(scan.table["status"]) == ["ok", "edge", "edge", "constant", "no data", "too few samples"]
    assert list(scan.table["period"][1:3]) == [20, 28]
    assert scan.table[NUMBERS][3:].isna().all(axis=None) and scan.periodogram({3, 4, 5}).isna().all(axis=None)
    assert "3 of 3 tested are rhythmic" in str(scan) and "2 lie on the edge" in str(scan)


def test_the_interval_is_the_whole_range_without_a_rhythm(rng):
    table = scanned(rng.normal(size=(200, SAMPLES)), EVEN).query("p_value > 0.05")
    assert len(table) > 170 and (table[["period_low", "period_high"]] == [20, 28]).all(axis=None)


def test_a_wave_that_the_times_hide_has_no_amplitude(rng):
    time = np.arange(0.0, 96, 12).repeat(6) + rng.normal(0, 0.05, SAMPLES)
    with pytest.warns(JaxcsWarning) as caught:
        found = scanned(rhythms(rng, time + 6, [24], noise=0.01), time).iloc[0]
    assert found["status"] == "singular" and np.isnan(found["amplitude"]) and found["p_value"] < 1e-10
    assert "no amplitude or peak for 1 rhythmic gene" in " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("time", "periods", "words"),
    [
        (EVEN / 3, (20, 28), "too short"),
        (np.arange(0.0, 96, 8).repeat(4), (10, 28), "about every 8, which gives periods an alias: 24 looks like 12"),
        (EVEN + 10_000, (20, 28), "far from the samples"),
    ],
)
def test_times_that_cannot_tell_periods_apart_get_a_warning(rng, time, periods, words):
    with pytest.warns(JaxcsWarning, match=words):
        scan = scan_periods(rng.normal(size=(4, SAMPLES)), time, periods=periods, offset=None)
    assert len(scan.notes) == 1


def test_a_range_may_start_at_twice_the_step(rng):
    assert not scan_periods(rng.normal(size=(4, SAMPLES)), EVEN, periods=(3, 28), offset=None).notes


TWO_DAYS, PEOPLE = np.tile(np.arange(0.0, 48, 4), 12), np.arange(12).repeat(12)


@pytest.mark.parametrize("subject", [None, PEOPLE], ids=["samples", "people"])
def test_a_drift_gets_a_warning_and_a_covariate_mends_it(rng, subject):
    y = rhythms(rng, TWO_DAYS, [23.0] * 20) + 0.03 * TWO_DAYS
    with pytest.warns(JaxcsWarning, match="values drift"):
        assert abs(scanned(y, TWO_DAYS, subject=subject)["period"].mean() - 23) > 0.3
    mended = scanned(y, TWO_DAYS, subject=subject, covariates=TWO_DAYS)
    assert mended["period"].mean() == pytest.approx(23, abs=0.15)


def test_a_shape_that_bends_the_period_gets_a_warning_of_its_size(rng):
    y = rhythms(rng, TWO_DAYS, [24.0] * 20) + 0.5 * np.sin((TWO_DAYS - 6) * np.pi / 6)
    with pytest.warns(JaxcsWarning, match="far from a cosine") as caught:
        error = abs(scanned(y, TWO_DAYS, subject=PEOPLE)["period"].median() - 24)
    assert float(re.search(r"some ([\d.]+)\. ", str(caught[0].message))[1]) == pytest.approx(error, rel=0.3)


def test_a_rhythm_outside_the_range_is_not_ok_within_it(rng):
    time, subject = np.tile(np.arange(0.0, 96, 4), 12), np.arange(12).repeat(24)
    y = rhythms(rng, time, [17.0] * 20)
    weak = 0.3 * rhythms(rng, time, [24.0] * 20, noise=1.5)
    with pytest.warns(JaxcsWarning, match="stronger rhythm outside the range"):
        status = scanned(np.vstack([y, weak]), time, subject=subject)["status"]
    assert set(status[:20]) <= {"side lobe", "edge"} and set(status[20:]) == {"ok"}


@pytest.mark.filterwarnings("ignore:The sampling repeats")
def test_the_interval_covers_a_rival_peak(rng):
    time = np.r_[0:24:2.0, 336:360:2.0]
    table = scanned(rhythms(rng, time, [23.5] * 4000), time)
    assert 0.92 <= ((table["period_low"] <= 23.5) & (table["period_high"] >= 23.5)).mean() <= 0.98


@pytest.mark.parametrize(
    ("time", "subject", "words"),
    [
        (TWO_DAYS + 24 * PEOPLE, PEOPLE, "series start up to 264 apart"),
        (np.r_[0:72, 0:72, np.tile(np.arange(0, 72, 13), 8)], np.arange(10).repeat([72] * 2 + [6] * 8), "as about 3"),
        (pd.Timestamp("2024-03-30", tz="Europe/Berlin") + pd.to_timedelta(EVEN, "h"), None, "summer time"),
    ],
)
def test_designs_that_mislead_get_a_warning(rng, time, subject, words):
    with pytest.warns(JaxcsWarning, match=words):
        scanned(rng.normal(size=(4, len(time))), time, subject=subject)


def test_times_that_were_read_without_their_days_are_refused(rng, tmp_path):
    y, stamps = labelled(rhythms(rng, EVEN)), pd.Timestamp("2024-03-14") + pd.to_timedelta(EVEN, "h")
    y.to_csv(tmp_path / "y.csv")
    sheet = pd.DataFrame({"date": stamps.strftime("%Y-%m-%d"), "time": stamps.strftime("%H:%M")}, y.columns)
    sheet.to_csv(tmp_path / "sheet.csv", index_label="sample")
    files, expected = (tmp_path / "y.csv", tmp_path / "sheet.csv"), scanned(y, EVEN)[NUMBERS]
    with pytest.raises(ValueError, match=r"date\+time"):
        scanned(*read_study(*files)[:2])
    np.testing.assert_allclose(scanned(*read_study(*files, time="date+time")[:2])[NUMBERS], expected, rtol=1e-5)
    np.testing.assert_allclose(scanned(y, stamps)[NUMBERS], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "poisson"}, "squared loss only"),
        ({"offset": "estimate"}, "while the period is unknown"),
        ({"periods": (28, 20)}, "longest period"),
        ({"periods": (0, 20)}, "shortest period"),
        ({"periods": 24}, "periods"),
        ({"periods": (1e-6, 28)}, "too many"),
        ({"covariates": np.eye(SAMPLES)[:, :44]}, "Too few samples"),
    ],
)
def test_what_cannot_be_scanned_is_refused(rng, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        scanned(rhythms(rng, EVEN), EVEN, **options)
