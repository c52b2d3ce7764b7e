import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxcs import offsets, plots, power, scan_periods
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
