import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from experiments import studies
from jaxcs import JaxcsWarning, compare, fit, offsets, plots
from jaxcs.inputs.panel import as_panel
from jaxcs.inputs.samples import gather
from jaxcs.panels.error_model import rules_out_classical
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same

SPREAD = offsets.Normal(0, 1.76)


@pytest.fixture
def ruled_out(result):
    def judge(time, subject=None, offset=SPREAD, period=24):
        options = result._panel_fit.changed(offset=offset, period=period).options
        return rules_out_classical(
            options, gather(as_panel(np.zeros(len(time))), period, time, subject, None, None, None)
        )

    return judge


@pytest.mark.parametrize(("times", "each"), [(6, 1), (4, 3), (6, 2), (8, 1), (12, 1), (12, 2)])
def test_fixed_times_rule_out_classical_error(ruled_out, times, each):
    time = studies.replicated(times, each).time + 1
    assert ruled_out(time) and ruled_out(time + 24 * np.arange(len(time)))
    assert ruled_out(60 * time, offset=offsets.Normal(0, 100), period=1440)
    assert not ruled_out(time, offset=offsets.Normal(-2, 0.05))


def test_a_schedule_that_is_kept_to_minutes_is_one(ruled_out, rng):
    assert ruled_out(helpers.schedule() + rng.normal(0, 0.15, SAMPLES))


def test_shifts_are_a_schedule_though_their_times_cancel(ruled_out):
    assert ruled_out(np.arange(240) % 24, np.arange(240) // 12)


@pytest.mark.parametrize("period", [8, 12, 23.7])
def test_hours_are_a_rounding_at_other_periods(ruled_out, rng, period):
    assert not ruled_out(np.round(rng.uniform(0, 240, 500)), offset=offsets.Normal(0, 1), period=period)


@pytest.mark.parametrize("step", [1, 1 / 2, 1 / 60])
@pytest.mark.parametrize(("people", "visits"), [(12, 1), (3000, 1), (4, 12), (20, 6)])
def test_classical_error_is_seldom_ruled_out_by_chance_or_rounding(ruled_out, rng, step, people, visits):
    design = studies.visits(people, visits, 2)
    times = (design.time + SPREAD.sample(people, rng)[design.subject] for _ in range(50))
    assert sum(ruled_out(np.round(time / step) * step, design.subject) for time in times) <= 2


def test_auto_takes_berkson_says_so_and_keeps_the_classical_diagnostics(rng):
    time = np.append(helpers.schedule()[:-8], [0] * 8)
    y = helpers.waves(time) + rng.normal(0, 0.3, (4, SAMPLES))
    with pytest.warns(JaxcsWarning, match="assumes Berkson") as caught:
        auto = fit(y, time, offset=OFFSET)
    berkson, classical = (fit(y, time, offset=OFFSET, error_model=model) for model in ("berkson", "classical"))
    assert len(caught) == 1 and (auto.settings["error_model"], auto.settings["error_model_from_times"]) == (
        "berkson",
        True,
    )
    assert not berkson.settings["error_model_from_times"]
    pd.testing.assert_frame_equal(auto.table, berkson.table)
    assert not np.allclose(berkson.published_statistic(), classical.published_statistic())
    pd.testing.assert_series_equal(auto.published_statistic(), classical.published_statistic())
    pd.testing.assert_frame_equal(auto.convergence(max_order=2), classical.convergence(max_order=2))
    np.testing.assert_allclose(auto.sensitivity([OFFSET])["amplitude_ratio"], 1)
    with pytest.raises(ValueError, match="Only a classical fit"):
        berkson.convergence()


@pytest.mark.parametrize(
    "change", [{"order": 2}, {"loss": lambda y, eta: jnp.logaddexp(y - eta, eta - y)}, {"offset": None}]
)
@pytest.mark.filterwarnings("ignore:The times follow a schedule.*does not say how to take Berkson error")
def test_auto_is_classical_where_berkson_cannot_serve(rng, change):
    time = helpers.schedule()
    result = fit(helpers.waves(time) + rng.normal(0, 0.3, (4, SAMPLES)), time, **{"offset": OFFSET, **change})
    assert result.settings["error_model"] == "classical"


def test_groups_share_one_error_model(rng):
    time = np.append(helpers.schedule(), helpers.times(rng))
    arguments = helpers.waves(time) + rng.normal(0, 0.3, (4, len(time))), time, np.repeat([0, 1], SAMPLES)
    with pytest.warns(JaxcsWarning, match="assumes Berkson"):
        auto = compare(*arguments, offset=OFFSET)
    pd.testing.assert_frame_equal(auto.table, compare(*arguments, offset=OFFSET, error_model="berkson").table)
    assert auto.settings["error_model"] == "berkson"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TrTe, condition 1", "V1, condition 1", "V1, condition 2"])
def test_real_designs_that_allow_both_models_warn_of_spoilt_intervals(rng, data, name):
    design = studies.real_designs(data)[name]
    y = studies.rhythms(design, 500, rng, rng.uniform(0, 24, (500, 1))) + 0.3 * studies.noise(design, 500, rng)
    with pytest.warns(JaxcsWarning, match="classical and Berkson corrections disagree"):
        assert fit(y, design.time, offset=studies.OFFSET, subject=design.subject).settings["error_model"] == "classical"
    weak = y + 2 * studies.noise(design, 500, rng)
    assert not fit(weak, design.time, offset=studies.OFFSET, subject=design.subject).notes


def test_a_gene_whose_correction_fails_keeps_its_test(rng):
    time = helpers.schedule()
    y = studies.counts(np.exp(5 + helpers.waves(time) * np.array([[0], [0.3], [3], [3]])), 0.1, rng)
    options = {"loss": "negative_binomial", "size_factors": np.ones(SAMPLES)}
    with pytest.warns(
        JaxcsWarning, match=r"failed for 2 rhythmic genes.*g[23], g[23].*error_model='berkson'"
    ) as caught:
        result = fit(helpers.labelled(y), time, offset=SPREAD, error_model="classical", **options)
    table, naive = result.table, fit(y, time, offset=None, **options).table
    assert len(caught) == 1 and (table["status"] != "ok").tolist() == [False, False, True, True]
    assert table[["amplitude", "amplitude_se", "peak_time"]][2:].isna().all(axis=None) and result.settings["tests"] == 4
    assert_same(
        naive, table, columns=["naive_amplitude", "naive_peak_time", "statistic", "p_value", "q_value"], rtol=1e-6
    )
    assert np.isfinite(plots.gene(result, "g2").lines[0].get_ydata()).all()
