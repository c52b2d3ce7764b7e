import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from experiments import small_studies
from jaxcs import JaxcsWarning, compare, fit, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES


def test_differences_are_those_of_separate_fits(rng):
    (a, time_a), (b, time_b), (c, time_c) = (helpers.panel(rng) for _ in range(3))
    by_group = {"a": OFFSET, "b": offsets.Normal(-4, 1.5), "c": None}
    arguments = helpers.labelled(np.hstack([a, 2 * b, c])), [*time_a, *time_b, *time_c], np.repeat(list("abc"), SAMPLES)
    comparison = compare(*arguments, offset=by_group, reference="b")
    assert list(zip(comparison.table.index, comparison.table["group"], strict=True))[:3] == [
        ("g0", "a"),
        ("g0", "c"),
        ("g1", "a"),
    ]
    table = comparison.table.query("group == 'a'")
    own, reference = fit(a, time_a, offset=OFFSET).table, fit(2 * b, time_b, offset=by_group["b"]).table
    for name in ("mesor", "amplitude"):
        np.testing.assert_allclose(table[f"{name}_difference"], own[name] - reference[name])
        se = np.hypot(own[f"{name}_se"], reference[f"{name}_se"])
        np.testing.assert_allclose(table[f"{name}_difference_high"] - table[f"{name}_difference"], 2 * se, rtol=0.02)
    np.testing.assert_allclose(table["peak_shift"], -2, atol=0.8)
    assert comparison.settings["reference"] == "b" and "different from the reference" in repr(comparison)


def test_the_same_people_in_both_groups_get_the_paired_hotelling_test(rng):
    time, subject = np.tile([0.0, 5, 11, 19], 24), np.tile(np.repeat(np.arange(12), 4), 2)
    y = helpers.waves(time) * rng.normal(1, 1, 12)[subject] + rng.normal(0, 0.3, (4, 96))
    table = compare(y, time, np.repeat([0, 1], SAMPLES), offset=None, subject=subject).table
    for values, p_value in zip(y, table["p_value"], strict=True):
        own = np.linalg.lstsq(helpers.basis(time[:4]), values.reshape(24, 4).T)[0].T[:, 1:]
        assert p_value == pytest.approx(sm.stats.test_mvmean(own[12:] - own[:12]).pvalue, rel=1e-6)


def test_a_group_with_no_rhythm_is_a_result(rng):
    y, time = helpers.panel(rng)
    flat = rng.normal(5, 0.3, y.shape)
    flat -= fit(flat, time, offset=None).coefficients.to_numpy()[:, 1:] @ helpers.basis(time)[:, 1:].T
    table = compare(np.hstack([y, flat]), [*time, *time], np.repeat(["wild", "x"], SAMPLES), offset=OFFSET).table
    assert (table["status"] == "ok").all() and (table["p_value"] < 1e-6).all()
    assert (table["amplitude_difference_high"] < -0.5).all()
    np.testing.assert_allclose(table["peak_shift_high"] - table["peak_shift_low"], 24)


def test_one_estimated_offset_errs_alike_in_both_groups(rng):
    y, time = helpers.panel(rng)
    arguments = np.hstack([y, y + rng.normal(0, 0.01, y.shape)]), [*time, *time], np.repeat([0, 1], SAMPLES)
    values = rng.normal(0, 1.5, 8)

    def width(offset):
        table = compare(*arguments, offset=offset).table
        return table["peak_shift_high"] - table["peak_shift_low"]

    np.testing.assert_allclose(
        width(offsets.Empirical(values)), width(offsets.Empirical(np.tile(values, 99))), rtol=0.01
    )
    assert (width({0: offsets.Empirical(values), 1: offsets.Empirical(values + 0.01)}) > 1.5 * width(None)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"group": ["a"] * SAMPLES}, "two groups"),
        ({"reference": "z"}, "Choose one of: a, b"),
        ({"offset": {"a": OFFSET}}, "no entry for the group 'b'"),
        ({"group": ["a"] * 46 + ["b"] * 2}, "In group b: Too few"),
    ],
)
def test_bad_groups_are_refused(rng, change, message):
    with pytest.raises(ValueError, match=message):
        compare(*helpers.panel(rng), **{"group": ["a", "b"] * 24, "offset": OFFSET, **change})


@pytest.mark.parametrize("moderate", [False, True])
def test_each_features_p_value_agrees_with_its_interval(rng, moderate):
    time, group = np.tile(helpers.times(rng), 2), np.repeat([0, 1], SAMPLES)
    peaks, sizes = rng.normal(9, 1, (500, 2))[:, group], rng.uniform(0, 1, (500, 2))[:, group]
    y = sizes * np.cos((time - peaks) * np.pi / 12) + rng.normal(0, 0.3, (500, len(time))) + 0.1 * group
    table = compare(y, time, group, offset=OFFSET, moderate=moderate).table
    assert list(table)[-6:-2] == [
        "status",
        "mesor_difference_p_value",
        "amplitude_difference_p_value",
        "peak_shift_p_value",
    ]
    for name in ("mesor_difference", "amplitude_difference", "peak_shift"):
        excluded = (table[f"{name}_low"] > 0) | (table[f"{name}_high"] < 0)
        assert 0.1 < excluded.mean() < 0.9 and (excluded == (table[f"{name}_p_value"] < 0.05)).all()


def test_six_and_six_samples_get_welchs_test(rng):
    time, y = np.arange(6) * 4.0, rng.normal(size=(2, 5, 6)) * np.array([1, 3])[:, None, None]
    table = compare(np.hstack(y), np.tile(time, 2), np.repeat([0, 1], 6), offset=None).table
    (a, left_a), (b, left_b) = (np.linalg.lstsq(helpers.basis(time), one.T)[:2] for one in y)
    variance, df = (left_a + left_b) / 3, 3 * (left_a + left_b) ** 2 / (left_a**2 + left_b**2)
    np.testing.assert_allclose(table["p_value"], stats.f.sf(3 * ((a - b)[1:] ** 2).sum(axis=0) / 2 / variance, 2, df))
    np.testing.assert_allclose(table["mesor_difference_p_value"], stats.f.sf(6 * (a - b)[0] ** 2 / variance, 1, df))


def test_the_same_people_in_three_groups_get_one_hotelling_test(rng):
    time, subject = np.tile([0.0, 5, 11, 19], 36), np.tile(np.repeat(np.arange(12), 4), 3)
    y = helpers.waves(time) * rng.normal(1, 1, 12)[subject] + rng.normal(0, 0.3, (4, 144))
    table = compare(y, time, np.repeat([0, 1, 2], SAMPLES), offset=None, subject=subject).table
    for gene, values in enumerate(y):
        own = np.linalg.lstsq(helpers.basis(time[:4]), values.reshape(36, 4).T)[0].T[:, 1:].reshape(3, 12, 2)
        expected = sm.stats.test_mvmean(np.hstack(own[1:] - own[0])).pvalue
        np.testing.assert_allclose(table.loc[gene, "overall_p_value"], [expected] * 2, rtol=1e-6)
    np.testing.assert_allclose(
        table["overall_q_value"][::2], stats.false_discovery_control(table["overall_p_value"][::2])
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(
    ("design", "loss", "options"),
    [
        ("6 × 1", "squared", {}),
        ("6 × 2", "squared", {"groups": 4}),
        ("6 × 1", "squared", {"moderate": True}),
        ("6 × 2", "negative_binomial", {"mean": 50, "dispersion": 3}),
    ],
)
def test_equal_groups_are_called_at_the_nominal_rate(rng, design, loss, options):
    figures = small_studies.false_differences(small_studies.SCHEDULES[design], loss, 10_000, rng, **options)
    for name, value in figures.items():
        assert small_studies.TARGETS[name][0] <= value <= small_studies.TARGETS[name][1], name


@pytest.mark.slow
@pytest.mark.parametrize("moderate", [False, True])
@pytest.mark.parametrize("times", [[0, 1, 2, 3, 8, 16], [0, 6, 12, 18], "one sample bridges the batches"])
def test_much_leverage_makes_no_false_differences(rng, times, moderate):
    even, bridged = np.arange(24.0), isinstance(times, str)
    time = np.append(even if bridged else times, even)
    group = np.arange(len(time)) >= len(time) - 24
    covariates = {"batch": group | (np.arange(len(time)) == 0)} if bridged else None
    y = helpers.waves(time, [0]) + rng.normal(0, 0.3, (10_000, len(time)))
    table = compare(y, time, group, offset=None, covariates=covariates, moderate=moderate).table
    assert (table["status"] == "ok").all() and ((table.filter(like="p_value") < 0.05).mean() <= 0.07).all()


def test_a_gene_that_is_constant_in_one_group_is_compared_in_the_others(rng):
    time, group = np.tile(helpers.times(rng), 3), np.repeat(list("abc"), SAMPLES)
    y = helpers.waves(time) + rng.normal(0, 0.3, (4, len(time)))
    y[0, group == "c"], y[1, group == "a"], y[2, group != "a"] = 0, 0, 0
    with pytest.warns(JaxcsWarning, match="no fit for 2 genes.*compares the other groups: 0, 1"):
        overall = compare(y, time, group, offset=None).table["overall_p_value"].to_numpy()[::2]
    for gene, kept in enumerate([group != "c", group != "a"]):
        pair = compare(y[:, kept], time[kept], group[kept], offset=None).table
        assert overall[gene] == pytest.approx(pair["p_value"].iloc[gene])
    assert np.isnan(overall[2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With only 6 people")
def test_few_people_with_a_covariate_between_them_get_a_warning_whose_remedy_holds_the_level(rng):
    subject, time = np.arange(96) // 8, np.arange(96) % 8 * 3.0
    group, age = np.array(["a", "b"])[subject % 2], rng.uniform(30, 60, 12)[subject]
    y = 0.03 * age + helpers.waves(time, [0]) + rng.normal(0, 0.3, (2000, 96)) + rng.normal(size=(2000, 12))[:, subject]
    with pytest.warns(JaxcsWarning, match="tests of mesors are then too sure"):
        compare(y, time, group, offset=None, subject=subject, covariates={"age": age})
    result = fit(y, time, offset=None, subject=subject, covariates={"age": age, "group": group}, rhythm_by="group")
    assert 0.02 < (result.contrast({"group": "b"}, {"group": "a"})["mesor_difference_p_value"] < 0.05).mean() < 0.065
