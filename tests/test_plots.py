import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special

from jaxcs import compare, fit, offsets, plots, power, scan_periods
from jaxcs.plots.style import shortened_apart
from jaxcs.support.display import time_step, with_interval
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, waves


def test_the_gene_plot_draws_the_fit(result):
    ax = Figure().add_subplot()
    assert plots.gene(result, "g1", ax) is ax
    naive, corrected = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(corrected[:, 1], result.predict(corrected[:, 0]).loc["g1"])
    assert naive[naive[:, 1].argmax(), 0] == pytest.approx(result.table.loc["g1", "naive_peak_time"], abs=0.06)
    assert len(ax.collections[0].get_offsets()) == SAMPLES


def test_the_panel_plots_draw_the_table(result):
    table = result.table.sort_values("p_value")
    face = plots.clock(result).collections[0].get_offsets()
    np.testing.assert_allclose(face, table[["peak_time", "amplitude"]] * [np.pi / 12, 1])
    np.testing.assert_allclose(
        plots.correction(result).collections[0].get_offsets(), table[["naive_amplitude", "amplitude"]]
    )
    assert plots.convergence(result.convergence()).lines[-1].get_ydata()[0] == 1
    with pytest.raises(ValueError, match="polar"):
        plots.clock(result, Figure().add_subplot())
    plt.close("all")


@pytest.mark.parametrize(
    "offset", [OFFSET, offsets.Laplace(1, 1), offsets.Uniform(0, 4), offsets.dlmo("martin").zero_mean()], ids=repr
)
def test_the_offset_plot_is_a_density_with_the_offsets_mean(offset):
    x, height = plots.offset(offset, Figure().add_subplot()).collections[0].get_paths()[0].vertices.T
    assert abs(np.trapezoid(height, x)) == pytest.approx(1, abs=0.01)
    assert x @ height / height.sum() == pytest.approx(offset.moments().mean, abs=0.01)


def test_the_periodogram_draws_a_gene_or_the_means_of_the_panel(rng):
    time = np.arange(SAMPLES) * 1.5
    scan = scan_periods(rng.normal(size=(4, SAMPLES)) + [[3], [3], [0], [0]] * waves(time), time, offset=None)
    curve, best = plots.periodogram(scan, 1, Figure().add_subplot()).lines
    assert curve.get_xdata()[curve.get_ydata().argmax()] == pytest.approx(best.get_xdata()[0], abs=0.04)
    assert best.get_xdata()[0] == scan.table["period"][1]
    lines = plots.periodogram(scan, ax=Figure().add_subplot(), q=1e-4).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], scan.periodogram().groupby([0, 0, 1, 1]).mean())


def test_the_power_plot_has_a_line_for_each_amplitude():
    table = power([0, 8, 16], amplitude=[0.2, 0.5], noise_sd=0.4, people=[20, 5, 10])
    ax = plots.power(table, Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_xydata(), table.loc[[3, 5, 1], ["people", "power"]])
    assert len(ax.lines) == 2 and ax.get_xlabel() == "people"


def new_axes():
    return Figure(layout="constrained").add_subplot()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points_of(ax):
    return [one.get_offsets().data for one in ax.collections if type(one).__name__ == "PathCollection"]


@pytest.fixture(scope="module")
def groups():
    """In the second group, g0 is 4 h later, g1 has lost its rhythm, and g2 is the same. g3 has none."""
    rng, time = np.random.default_rng(0), helpers.schedule()
    first, second = waves(time, (15, 3, 9, 0)), waves(time, (19, 3, 9, 0))
    y = np.hstack([5 + first * [[1], [1], [1], [0]], 8 + second * [[1], [0], [1], [0]]])
    y = helpers.labelled(y + rng.normal(0, 0.1, y.shape))
    group = np.repeat(["$\\a$", "_b"], SAMPLES)
    return y, compare(y, np.tile(time, 2), group, offset=offsets.Normal(0, 1), error_model="berkson")


def test_a_comparisons_gene_has_each_groups_samples_and_curves(groups):
    y, comparison = groups
    ax = plots.gene(comparison, "g0", new_axes())
    ax.figure.draw_without_rendering()  # names that would be bad mathematics
    assert legend_of(ax) == ["$\\a$", "_b", "95% band", "naive"]
    np.testing.assert_allclose(np.vstack(points_of(ax)), np.column_stack([np.tile(helpers.schedule(), 2), y.loc["g0"]]))
    for row, naive, corrected in zip(
        comparison.groups.loc["g0"].itertuples(), ax.lines[::2], ax.lines[1::2], strict=True
    ):
        time, drawn = corrected.get_data()
        np.testing.assert_allclose(drawn, row.mesor + waves(time, [row.peak_time], row.amplitude)[0], atol=1e-9)
        assert np.ptp(naive.get_ydata()) / 2 == pytest.approx(row.naive_amplitude, rel=1e-3)
    assert [label.get_text() for label in ax.get_xticklabels()][1:-1] == ["0", "6", "12", "18", "24"]


def test_a_stored_comparison_keeps_its_tables_and_says_why_it_draws_no_gene(groups):
    stored = pickle.loads(pickle.dumps(groups[1]))
    pd.testing.assert_frame_equal(stored.table, groups[1].table)
    assert "loss" in legend_of(plots.shifts(stored, new_axes()))
    with pytest.raises(ValueError, match="keeps only its tables"):
        plots.gene(stored, "g0")


def test_the_heatmap_orders_genes_by_peak_and_shows_a_lost_rhythm_as_pale(groups):
    ax = plots.heatmap(groups[1], new_axes())
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["g1", "g2", "g0"]
    first, second = (image.get_array() for image in ax.images)
    centred = np.hstack(
        [part - part.mean(axis=1, keepdims=True) for part in np.hsplit(groups[0].to_numpy()[[1, 2, 0]], 2)]
    )
    np.testing.assert_allclose(np.hstack([first, second]), centred / centred.std(axis=1, keepdims=True))
    assert second[0].std() < first[0].std() / 4
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "4", "8", "12", "16", "20"] * 2


def test_the_heatmap_puts_samples_in_the_order_of_internal_time(rng):
    y, time = helpers.panel(rng)
    shuffled = rng.permutation(SAMPLES)
    result = fit(helpers.labelled(y[:, shuffled]), time[shuffled], offset=OFFSET)
    drawn = plots.heatmap(result, new_axes(), genes=["g1"]).images[0].get_array()[0]
    np.testing.assert_allclose(drawn, (y[1] - y[1].mean())[np.argsort((time + 2) % 24)] / y[1].std())
    with pytest.raises(ValueError, match="No gene is rhythmic"):
        plots.heatmap(result, q=1e-300)


@pytest.mark.parametrize("as_table", [False, True])
def test_shifts_draws_the_table_and_leaves_an_unclear_shift_hollow(groups, as_table):
    table = groups[1].table
    ax = plots.shifts(table if as_table else groups[1], new_axes())
    ax.figure.draw_without_rendering()
    dots = [one for one in ax.collections if type(one).__name__ == "PathCollection" and len(one.get_offsets())]
    hollow = {tuple(point): not len(one.get_facecolor()) for one in dots for point in one.get_offsets().data}
    places = table[["peak_shift", "amplitude_difference"]].itertuples(index=False)
    assert [hollow[tuple(place)] for place in places] == [False, True, False, True]
    with pytest.raises(ValueError, match="No pair has the group 'c'"):
        plots.shifts(groups[1], group="c")


@pytest.fixture(scope="module")
def terms():
    """A peak that crosses midnight with age, in two sexes and two batches; and the same model by statsmodels."""
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame({"age": rng.uniform(20, 80, 96), "sex": ["F", "M"] * 48, "batch": rng.choice(["a", "b"], 96)})
    time = helpers.times(rng, 96)
    y = 3 * (sheet["batch"] == "b") + (sheet["sex"] == "M") + np.cos((time - (sheet["age"] - 50) / 15) * np.pi / 12)
    y = y.to_numpy() + rng.normal(0, 0.1, 96)
    result = fit(pd.DataFrame([y], ["g0"]), time, offset=None, covariates=sheet, rhythm_by="age + sex")
    wave = "(np.sin(time * np.pi / 12) + np.cos(time * np.pi / 12))"
    return result, sheet, smf.ols(f"y ~ batch + (age + sex) * {wave}", sheet.assign(y=y, time=time)).fit()


def test_a_gene_with_terms_has_the_curves_and_partial_residuals_of_least_squares(terms):
    result, sheet, ols = terms
    ax = plots.gene(result, "g0", new_axes())

    def expected(label, time):
        age, sex = label.removeprefix("age ").split(", ")
        at = pd.DataFrame({"time": time, "age": float(age), "sex": sex})
        return sum(
            share * ols.predict(at.assign(batch=name)) for name, share in sheet["batch"].value_counts(True).items()
        )

    residuals = {}
    for label, line, points in zip(legend_of(ax)[:-1], ax.lines, points_of(ax), strict=True):
        np.testing.assert_allclose(line.get_ydata(), expected(label, line.get_xdata()), atol=1e-9)
        residuals |= dict(zip(points[:, 0], points[:, 1] - expected(label, points[:, 0]), strict=True))
    assert len(ax.lines) == 4
    np.testing.assert_allclose(pd.Series(residuals).sort_index(), ols.resid, atol=1e-9)
    assert legend_of(plots.gene(result, "g0", new_axes(), by="batch")) == ["a", "b", "95% band"]
    assert "peak at" in plots.gene(result, "g0", new_axes(), by=[]).get_title()


def test_a_band_under_terms_holds_the_error_of_the_level(terms):
    result, sheet, ols = terms
    ax = plots.gene(result, "g0", new_axes(), at={"age": 75, "sex": "F", "batch": "b"})
    assert len(points_of(ax)[0]) == len(sheet.query("sex == 'F' and batch == 'b'"))
    time, edge = ax.collections[-1].get_paths()[0].vertices.T
    at = pd.DataFrame({"time": time, "age": 75, "sex": "F", "batch": "b"})
    robust = ols.get_robustcov_results("HC2").get_prediction(at)
    # The two allow for a small sample in different ways.
    assert np.median(abs(edge - robust.predicted_mean) / robust.se_mean) == pytest.approx(2, rel=0.2)


def test_a_threshold_is_drawn_as_its_two_levels(terms):
    sheet, data = terms[1], terms[2].model.data.frame
    result = fit(data[["y"]].T, data["time"], offset=None, covariates=sheet, rhythm_by="I(age >= 70)")
    ax, old = plots.gene(result, "y", new_axes()), sheet["age"][sheet["age"] >= 70]
    assert legend_of(ax)[1] == f"age {old.min():.3g} to {old.max():.3g}"
    assert list(map(len, points_of(ax))) == [96 - len(old), len(old)]
    assert "averaged over sex" in plots.gene(terms[0], "g0", new_axes(), by="age").get_title()


def test_proportions_are_adjusted_on_the_scale_of_their_link(rng):
    time, batch = helpers.times(rng), np.tile([-1.0, 1.0], SAMPLES // 2)
    eta = waves(time) + rng.normal(0, 0.02, (4, SAMPLES))
    result = fit(special.expit(eta + 2 * batch), time, offset=None, loss="logistic", covariates={"batch": batch})
    ax = plots.gene(result, 0, new_axes())
    np.testing.assert_allclose(points_of(ax)[0][:, 1], special.expit(eta[0]), atol=0.005)
    assert legend_of(ax)[-1] == "95% band of the rhythm"


def test_a_trend_is_the_fit_at_each_value_and_crosses_midnight_whole(terms):
    result = terms[0]
    age, amplitude = plots.trend(result, "g0", "age", new_axes(), at={"sex": "F"}).lines[0].get_data()
    assert amplitude[3] == result.at({"age": age[3], "sex": "F"})["amplitude"].iloc[0]
    age, peak = plots.trend(result, "g0", "age", new_axes(), what="peak_time").lines[0].get_data()
    np.testing.assert_allclose(peak, 24 + (age - 50) / 15, atol=0.4)
    levels = plots.trend(result, "g0", "batch", new_axes(), what="mesor").lines[0].get_ydata()
    assert np.diff(levels) == pytest.approx(terms[2].params["batch[T.b]"])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, groups: plots.trend(fit, "g0", "batch"), "Fit with rhythm_by='batch'"),
        (lambda fit, groups: plots.trend(fit, "g0", "height"), "no covariate height"),
        (lambda fit, groups: plots.trend(groups, "g0", "age"), "For a comparison"),
        (lambda fit, groups: plots.gene(fit, "g9"), "no gene named g9"),
        (lambda fit, groups: plots.gene(fit, "g0", "age"), "ax must be"),
        (lambda fit, groups: plots.gene(groups, "g0", by="age"), "drawn by its groups"),
        (lambda fit, groups: plots.clock(groups), "For a comparison"),
        (lambda fit, groups: plots.correction(groups), "For a comparison"),
        (lambda fit, groups: plots.shifts(fit), "what compare returns"),
        (lambda fit, groups: plots.heatmap(fit.table), "what fit or compare returns"),
    ],
)
def test_a_wrong_request_says_what_to_do(terms, groups, draw, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        draw(terms[0], groups[1])


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ((6.1234, 5.4321, 6.8147), "6.1 (5.4 to 6.8)"),
        ((0.52345, 0.41, 0.637), "0.52 (0.41 to 0.64)"),
        ((12345.6, 11900.0, 12800.0), "12300 (11900 to 12800)"),
        ((-0.001, -0.5, 0.5), "0.0 (−0.5 to 0.5)"),
        ((1.0634e-7, 9.71e-8, 1.152e-7), "1.06e−7 (9.7e−8 to 1.15e−7)"),
        ((1.23456, np.nan, np.nan), "1.23"),
    ],
)
def test_an_estimate_has_no_more_digits_than_its_error_allows(numbers, words):
    assert with_interval(*numbers) == words


def test_shortened_names_stay_different():
    lipids = [f"1-palmitoyl-2-{acid}-GPC (16:0/18:2)" for acid in ("oleoyl", "linoleoyl", "linolenoyl")]
    assert len(set(shortened_apart(lipids, 18))) == 3 and len(shortened_apart(lipids[:1], 18)[0]) == 18


def test_ticks_suit_the_period():
    spans = [(24, 24), (72, 24), (12, 12), (1440, 1440), (3, 24), (23.7, 23.7)]
    assert [time_step(*one) for one in spans] == [6, 12, 3, 360, 0.5, None]
