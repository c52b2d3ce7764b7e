import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcs
from jaxcs import JaxcsWarning, fit, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same

seeds = pytest.mark.parametrize("seed", range(5))


def test_without_an_offset_it_is_ordinary_least_squares(rng):
    y, time = helpers.panel(rng)
    y[1, ::3], y[3] = np.nan, rng.normal(size=SAMPLES)
    result = fit(y, time, offset=None)
    for gene, values in enumerate(y):
        reference = sm.OLS(values, helpers.basis(time), missing="drop").fit()
        row = result.table.iloc[gene]
        np.testing.assert_allclose(result.coefficients.iloc[gene], reference.params, rtol=1e-10)
        np.testing.assert_allclose([row["statistic"], row["p_value"]], [reference.fvalue, reference.f_pvalue], 1e-9)
        assert (row["n"], row["mesor_se"]) == (reference.nobs, pytest.approx(reference.HC2_se[0]))
    np.testing.assert_allclose(result.table["q_value"], stats.false_discovery_control(result.table["p_value"]))


def test_harmonics_and_covariates_equal_ordinary_least_squares(rng):
    y, time = helpers.panel(rng)
    covariates = pd.DataFrame({"age": rng.normal(1e4, 10, SAMPLES), "site": rng.choice(list("abc"), SAMPLES)})
    result = fit(y, time, offset=None, harmonics=2, covariates=covariates)
    assert list(result.coefficients) == ["intercept", "sin1", "cos1", "sin2", "cos2", "age", "site[b]", "site[c]"]
    design = np.column_stack([helpers.basis(time, 2), pd.get_dummies(covariates, drop_first=True, dtype=float)])
    reference = sm.OLS(y[0], design).fit()
    np.testing.assert_allclose(result.coefficients.iloc[0], reference.params, rtol=1e-7)
    assert result.table["p_value"].iloc[0] == pytest.approx(float(reference.f_test(np.eye(8)[1:5]).pvalue), rel=1e-7)


def test_peaks_come_back_where_they_are():
    time = np.arange(SAMPLES) / 2
    # Each sample stands for the average over a normal offset, which shrinks and moves the wave.
    table = fit(5 + np.exp(-((np.pi / 12) ** 2) / 2) * helpers.waves(time + 2), time, offset=OFFSET).table
    np.testing.assert_allclose(table[["mesor", "amplitude"]], [[5, 1]] * 4)
    np.testing.assert_allclose(table["peak_time"], [3, 9, 15, 21])
    np.testing.assert_allclose(table["naive_peak_time"], [1, 7, 13, 19])
    np.testing.assert_allclose(table["acrophase"], np.array([-1, -3, 3, 1]) * np.pi / 4)
    assert (table["p_value"] > 0).all()


@seeds
def test_the_unit_of_time_scales_only_times(seed):
    y, time = helpers.panel(rng := np.random.default_rng(seed))
    unit, order = rng.uniform(0.01, 100), [None, 2, 5][seed % 3]
    scaled = fit(y, time * unit, offset=offsets.Normal(-2 * unit, unit), period=24 * unit, order=order).table
    scaled[["peak_time", "peak_time_se"]] /= unit
    assert_same(scaled, fit(y, time, offset=OFFSET, order=order).table)


@seeds
def test_moving_time_and_offset_together_changes_nothing(seed):
    y, time = helpers.panel(rng := np.random.default_rng(seed))
    shift = rng.uniform(-50, 50)
    assert_same(fit(y, time + shift, offset=offsets.Normal(shift - 2, 1)).table, fit(y, time, offset=OFFSET).table)


@seeds
def test_the_order_of_samples_and_people_changes_nothing(seed):
    y, time = helpers.panel(rng := np.random.default_rng(seed))
    order, values, subject = rng.permutation(SAMPLES), rng.normal(size=20), np.arange(SAMPLES) % 12
    mixed = fit(y[:, order], time[order], offset=offsets.Empirical(values[::-1]), subject=subject[order])
    assert_same(mixed.table, fit(y, time, offset=offsets.Empirical(values), subject=subject).table)


@seeds
def test_rescaling_y_scales_only_sizes(seed):
    y, time = helpers.panel(rng := np.random.default_rng(seed))
    scale = 10 ** rng.uniform(-30, 30)
    scaled = fit(y * scale, time, offset=OFFSET).table
    scaled[["mesor", "amplitude", "mesor_se", "amplitude_se"]] /= scale
    assert_same(scaled, fit(y, time, offset=OFFSET).table)


def test_a_gene_that_fails_says_why_and_harms_no_other(rng):
    y, time = helpers.panel(rng)
    time[:8] = [1, 1, 1, 1, 13, 13, 13, 13]
    y[:, :8] = rng.normal(5 + helpers.waves(time[:8]), 0.3)
    bad = np.full((6, SAMPLES), np.nan)
    bad[0], bad[1], bad[3, -3:], bad[4, :8], bad[5, 5:] = 0.1, 0.0, [1, 2, 4], rng.normal(size=8), 1e9 / 7
    table = fit(np.vstack([bad, y]), time, offset=None).table
    statuses = ["constant", "constant", "no data", "too few samples", "too few times", "constant"]
    assert table["status"].tolist()[:6] == statuses
    assert table[:6].drop(columns=["n", "status"]).isna().all(axis=None)
    assert_same(table[6:], fit(y, time, offset=None).table, columns=[*helpers.ESTIMATES, "q_value"])


def test_infinite_values_and_missing_times_cost_only_themselves(rng):
    y, time = helpers.panel(rng)
    holed = y.copy()
    y[0, 3], holed[0, 3] = -np.inf, np.nan
    with pytest.warns(JaxcsWarning) as caught:
        result = fit(helpers.labelled(np.column_stack([y, np.ones(4)])), [*time, None], offset=OFFSET)
    assert [str(warning.message) for warning in caught] == list(result.notes)
    assert "1 sample with no time: s48" in result.notes[0] and "1 infinite value as missing, in g0" in result.notes[1]
    assert_same(result.table, fit(holed, time, offset=OFFSET).table)
    assert y[0, 3] == -np.inf


def test_a_series_is_matched_by_label(rng):
    y, time = helpers.panel(rng)
    frame = helpers.labelled(y)
    result = fit(frame, pd.Series(time, frame.columns).sample(frac=1, random_state=0), offset=OFFSET)
    assert list(result.table.index) == list(frame.index)
    assert_same(result.table, fit(y, time, offset=OFFSET).table)
    with pytest.raises(ValueError, match="no value for these samples.*s0.*other"):
        fit(frame, pd.Series(time, ["other", *frame.columns[1:]]), offset=OFFSET)


def test_another_offset_order_or_panel_size_compiles_nothing(rng, compilations):
    y, time = helpers.panel(rng)
    for offset in (OFFSET, offsets.Empirical(rng.normal(size=20))):  # only the second has an error of its own
        fit(y, time, offset=offset)
    compilations.clear()
    for offset in (None, offsets.Laplace(0, 1), offsets.Empirical(rng.normal(size=9)), offsets.SkewNormal(0, 1, 0.5)):
        fit(np.tile(y, (1500, 1)), time, offset=offset, order=rng.choice([None, 2, 11]))
    with jax.default_device(jax.devices()[0]):
        fit(y, time, offset=OFFSET)
    assert not compilations


def test_known_offsets_use_true_time_and_the_rest_the_correction(rng):
    internal, known = helpers.times(rng), rng.normal(-2, 1, SAMPLES)
    y = helpers.waves(internal) + rng.normal(0, 0.3, (4, SAMPLES))
    everyone = fit(y, internal + known, offset=OFFSET, known_offsets=known)
    assert_same(everyone.table, fit(y, internal, offset=None).table)
    np.testing.assert_allclose(
        everyone.table["naive_amplitude"], fit(y, internal + known, offset=None).table["amplitude"]
    )
    known[::2] = np.nan
    shift_only = fit(y, internal + np.nan_to_num(known, nan=-3), offset=offsets.Normal(-3, 0), known_offsets=known)
    np.testing.assert_allclose(shift_only.coefficients, everyone.coefficients, atol=1e-10)


def test_people_on_one_schedule_get_hotellings_test(rng):
    time, subject = np.tile([0.0, 5, 11, 19], 12), np.repeat(np.arange(12), 4)
    y = 0.4 * helpers.waves(time) + rng.normal(size=(4, SAMPLES)) + rng.normal(size=(4, 12))[:, subject]
    result = fit(y, time, offset=None, subject=subject)
    np.testing.assert_allclose(result.coefficients, fit(y, time, offset=None).coefficients)
    for values, (_, row) in zip(y, result.table.iterrows(), strict=True):
        own = np.linalg.lstsq(helpers.basis(time[:4]), values.reshape(12, 4).T)[0].T
        assert row["p_value"] == pytest.approx(sm.stats.test_mvmean(own[:, 1:]).pvalue, rel=1e-7)
        interval = stats.ttest_1samp(own[:, 0], 0).confidence_interval()
        np.testing.assert_allclose([row["mesor_low"], row["mesor_high"]], interval, atol=1e-5)


def test_one_sample_a_person_is_the_same_as_no_subjects(rng):
    y, time = helpers.panel(rng)
    assert_same(fit(y, time, offset=OFFSET, subject=range(SAMPLES)).table, fit(y, time, offset=OFFSET).table)


def test_missing_values_with_subjects_equal_leaving_those_samples_out(rng):
    y, time = helpers.panel(rng)
    subject = np.arange(SAMPLES) % 12
    padded = np.column_stack([y, np.full((4, 30), np.nan)])
    padded[3, subject.size :] = np.nan
    padded[3, :SAMPLES][subject > 2] = np.nan
    table = fit(padded, [*time, *helpers.times(rng, 30)], offset=OFFSET, subject=[*subject, *[0] * 28, 12, 13]).table
    assert_same(table[:3], fit(y[:3], time, offset=OFFSET, subject=subject).table)
    assert table["status"].iloc[3] == "too few people"


def test_missing_values_equal_leaving_those_samples_out(rng):
    y, time = helpers.panel(rng)
    padded = fit(np.column_stack([np.full((4, 30), np.nan), y]), [*helpers.times(rng, 30), *time], offset=OFFSET)
    assert_same(padded.table, fit(y, time, offset=OFFSET).table)


def test_on_an_even_schedule_both_error_models_agree(rng):
    time = np.arange(SAMPLES) / 2
    y = helpers.waves(time) + rng.normal(0, 0.3, (4, SAMPLES))
    assert_same(fit(y, time, offset=OFFSET).table, fit(y, time, offset=OFFSET, error_model="berkson").table, 1e-6)


def test_an_estimated_offset_adds_its_jackknife_variance(rng):
    y, time = helpers.panel(rng)
    values = rng.normal(-2, 1, 60)
    with_people = fit(y, time, offset=offsets.Empirical(values)).table
    # The same distribution, known exactly.
    exact = fit(y, time, offset=offsets.Empirical(np.tile(values, 2000))).table
    left_out = [fit(y, time, offset=offsets.Empirical(np.delete(values, at))).table for at in range(60)]
    for name in ("amplitude", "peak_time"):
        jackknife = 59 * np.var([table[name] for table in left_out], axis=0)
        np.testing.assert_allclose(with_people[f"{name}_se"] ** 2 - exact[f"{name}_se"] ** 2, jackknife, rtol=0.1)


def test_weak_rhythms_do_not_look_precise(rng):
    time = helpers.times(rng)
    table = fit(rng.normal(size=(500, SAMPLES)), time, offset=OFFSET).table
    assert (table["amplitude_low"] >= 0).all()
    assert table["peak_time"].between(table["peak_time_low"], table["peak_time_high"]).all()
    unclear = table[table["p_value"] > 0.05]
    assert (unclear["amplitude_low"] == 0).all()
    np.testing.assert_allclose(unclear["peak_time_high"] - unclear["peak_time_low"], 24)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": np.arange(5)}, "5 values for 48 samples"),
        ({"time": np.tile([0, 12, 24, 36], 12)}, "Too few distinct times.*have 2"),
        ({"time": np.tile([0, 6, 12, 18], 12), "harmonics": 2}, "fewer harmonics"),
        ({"time": np.full(SAMPLES, np.nan)}, "No sample has a time"),
        ({"harmonics": 0}, "harmonics must be"),
        ({"harmonics": 10**6}, "from 1 to 12"),
        ({"order": 10**6}, "too high"),
        ({"order": 1.5}, "whole number"),
        ({"period": -24}, "period must be"),
        ({"level": 95}, "level must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"loss": "hubber"}, "pseudo_huber"),
        ({"solver": "adam"}, "optax"),
        ({"solver": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "cannot be driven"),
        ({"error_model": "other"}, "'classical' or 'berkson'"),
        ({"error_model": "berkson", "order": 2}, "Leave order out"),
        ({"size_factors": "total"}, "log link"),
        ({"error_model": "scheduled"}, "'auto', 'classical' or 'berkson'"),
        ({"moderate": "no"}, "True or False"),
        ({"subject": [None, *range(SAMPLES - 1)]}, "no subject"),
        (
            {"covariates": {"a": np.arange(48) % 5, "b": np.arange(48) % 7, "c": np.arange(48) % 5 * 2}},
            "c is collinear with a,",
        ),
        ({"covariates": {"a": np.ones(SAMPLES)}}, "a does not vary"),
        ({"covariates": {"age": ["unknown", *map(str, np.arange(47) % 9)]}}, "also 'unknown'"),
        ({"offset": offsets.Normal(-120, 100)}, "erases a rhythm.*one unit"),
        ({"offset": 2.0}, "jaxcs.offsets"),
        ({"expression": "matrix.csv"}, "read_study"),
        ({"expression": pd.DataFrame({"name": ["a"], "s1": [1.0]})}, "not numbers: name"),
        ({"expression": np.zeros((0, SAMPLES))}, "0 genes"),
    ],
)
def test_bad_input_names_its_cause(rng, change, message):
    y, time = helpers.panel(rng)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**{"expression": y, "time": time, "offset": OFFSET, **change})


@pytest.mark.parametrize(
    "traced",
    [
        lambda y, time: jax.jit(lambda: jaxcs.fit(y, time, offset=None))(),
        lambda y, time: jax.vmap(lambda y: jaxcs.fit(y[None], time, offset=None))(y),
        lambda y, time: jax.grad(lambda time: jaxcs.fit(y, time, offset=None))(time),
        lambda y, time: jax.grad(lambda sd: jaxcs.fit(y, time, offset=jaxcs.offsets.Normal(0, sd)))(1.0),
    ],
    ids=["jit", "vmap over genes", "grad in time", "grad in the offset"],
)
def test_fit_under_a_transformation_points_to_solve(traced):
    with pytest.raises(TypeError, match=r"Use jaxcs\.solve"):
        traced(np.random.default_rng(0).normal(size=(3, 12)), np.arange(12) * 2.0)
