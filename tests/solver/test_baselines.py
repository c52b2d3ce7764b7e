import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

from experiments import small_studies, studies
from jaxcs import JaxcsWarning, compare, fit, offsets
from jaxcs.core.people import People
from jaxcs.solver.baselines import Baselines, profile
from jaxcs.solver.kernel_loss import Slopes
from tests import helpers
from tests.helpers import SAMPLES

SUBJECT = np.arange(SAMPLES) // 4


def staggered(rng, baselines, genes=4):
    """Twelve people, each seen four times within 9 h."""
    time = 2.0 * SUBJECT + 3 * (np.arange(SAMPLES) % 4) + rng.uniform(0, 1, SAMPLES)
    y = helpers.waves(time, rng.uniform(0, 24, genes)) + rng.normal(0, 0.3, (genes, SAMPLES))
    return y + rng.normal(0, baselines, (genes, 12))[:, SUBJECT], time


@pytest.mark.parametrize("away", [0.0, 0.3, 12.0])
def test_baselines_and_their_scores_are_scipys_from_any_start(rng, x64, away):
    y, basis, penalty = rng.poisson(rng.lognormal(1, 2, 12)[SUBJECT]), helpers.basis(helpers.times(rng)).T, 0.4
    eta, members = np.array([1.0, 0.5, -0.3]) @ basis, np.eye(12)[SUBJECT]
    exact = np.array(
        [
            optimize.brentq(lambda b, own=own: (np.exp(eta + b) - y) @ own + penalty * b, -30, 30, xtol=1e-14)
            for own in members.T
        ]
    )

    @jax.jit
    def found(people, start, eta):
        def slopes(eta):
            return Slopes(jnp.exp(eta) - y * eta, jnp.exp(eta) - y, jnp.exp(eta))

        at_best = profile(people, Baselines(penalty, start, eta, 0.5), slopes, eta)
        return at_best.values, at_best.scores(jnp.asarray(basis))

    best, scores = found(People.of(SUBJECT), exact + away * rng.normal(size=12), eta)
    np.testing.assert_allclose(best, exact, atol=1e-11)
    np.testing.assert_allclose(scores, basis * (np.exp(eta + exact[SUBJECT]) - y) @ members, atol=1e-9)


def test_baselines_are_found_where_the_loss_bends_on_a_far_smaller_scale_than_they_differ(rng, x64):
    y, eta, penalty = rng.normal(0, 100, 12)[SUBJECT] + rng.normal(0, 0.4, SAMPLES), np.zeros(SAMPLES), 1e-5

    def slopes(eta):
        size = jnp.hypot(eta - y, 0.2)
        return Slopes(size, (eta - y) / size, 0.2**2 / size**3)

    exact = [
        optimize.brentq(lambda b, own=own: ((b - own) / np.hypot(b - own, 0.2)).sum() + penalty * b, -1e3, 1e3)
        for own in y.reshape(12, 4)
    ]
    start = Baselines(penalty, exact + rng.normal(0, 0.3, 12), eta, 100.0)
    np.testing.assert_allclose(profile(People.of(SUBJECT), start, slopes, eta).values, exact, atol=1e-4, rtol=0)


def test_the_staggered_case():
    y, time, samples, _ = helpers.case("staggered_people.csv")
    row = fit(y, time, offset=None, subject=samples["subject"]).table.iloc[0]
    assert (row["amplitude"], row["peak_time"]) == pytest.approx((0.542, 5.86), abs=2e-3)
    assert row["amplitude_low"] > 0.4 and row["peak_time_high"] - row["peak_time_low"] < 1


@pytest.mark.parametrize("errors", [None, "classical", "berkson"])
def test_far_baselines_give_the_corrected_fit_within_people(rng, errors):
    y, time = staggered(rng, 300)
    y[rng.uniform(size=y.shape) < 0.1] = np.nan
    result = fit(y, time, offset=errors and studies.OFFSET, error_model=errors or "auto", subject=SUBJECT)
    expected = small_studies.with_fixed_baselines(y, studies.Design(time, SUBJECT), errors)
    np.testing.assert_allclose(result.coefficients["cos1"] + 1j * result.coefficients["sin1"], expected, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_far_baselines_do_not_leak_into_the_rhythm_when_float32_is_asked_for(rng):
    y, time = staggered(rng, 300)
    options = {"offset": None, "subject": SUBJECT, "dtype": "float32"}
    result = fit(y, time, **options)
    expected = small_studies.with_fixed_baselines(y, studies.Design(time, SUBJECT), None)
    np.testing.assert_allclose(result.coefficients["cos1"] + 1j * result.coefficients["sin1"], expected, rtol=2e-3)
    assert result.settings["dtype"] == "float64"
    options["subject"] = np.append(SUBJECT, SUBJECT + 12)
    twice = compare(np.hstack([y, 2 * y]), np.tile(time, 2), np.repeat([0, 1], SAMPLES), **options)
    np.testing.assert_allclose(twice.table["amplitude_difference"], np.abs(expected), rtol=2e-3)


@pytest.mark.slow
def test_near_baselines_and_a_covariate_of_people_give_the_mixed_models_fit(rng):
    subject = np.repeat(np.arange(300), rng.integers(1, 6, 300))
    time, age = 3.0 * np.arange(len(subject)) + rng.uniform(0, 24, 300)[subject], rng.normal(size=300)[subject]
    y = helpers.waves(time, [5])[0] + 0.5 * age + rng.normal(0, 0.4, 300)[subject] + rng.normal(0, 0.3, len(time))
    ours = fit(y, time, offset=None, subject=subject, covariates=pd.DataFrame({"age": age})).coefficients.iloc[0]
    theirs = sm.MixedLM(y, np.column_stack([helpers.basis(time), age]), subject).fit()
    np.testing.assert_allclose((ours - theirs.fe_params) / theirs.bse_fe, 0, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(
    ("loss", "errors"),
    [
        ("squared", "berkson"),
        ("poisson", None),
        ("negative_binomial", "berkson"),
        ("gamma", None),
        ("pseudo_huber", "berkson"),
    ],
)
def test_staggered_people_are_fitted_as_well_as_with_fixed_baselines(rng, loss, errors):
    figures = small_studies.people(studies.staggered(), 2000, rng, errors, loss=loss)
    assert figures["error beside fixed baselines"] < 1.15 and figures["ok"] > 99
    assert 92 <= figures["amplitude covered"] <= 98 and 92 <= figures["peak covered"] <= 98


@pytest.mark.slow
@pytest.mark.parametrize("loss", helpers.thinned(["poisson", "negative_binomial"], 2))
def test_the_classical_correction_of_a_persons_whole_loss_is_unbiased(rng, loss, optimised):
    subject = np.repeat(np.arange(4000), 4)
    start = rng.uniform(0, 24, 4000)
    internal = start[subject] + np.tile(3.0 * np.arange(4), 4000)
    eta = 5 + helpers.waves(internal, amplitude=0.7) + (rng.normal(0, 0.7, 4000) + np.cos(start * np.pi / 12))[subject]
    recorded = internal + studies.OFFSET.sample(4000, rng)[subject]
    table = fit(rng.poisson(np.exp(eta)), recorded, offset=studies.OFFSET, subject=subject, loss=loss).table
    np.testing.assert_allclose(table["amplitude"], 0.7, atol=0.03)
    np.testing.assert_allclose(table["peak_time"], [3, 9, 15, 21], atol=0.2)
    assert (table["naive_amplitude"] < 0.66).all()


def test_one_person_keeps_their_amplitude_and_gets_the_offsets_doubt(rng):
    y, time = helpers.panel(rng)
    with pytest.warns(JaxcsWarning, match="only 1 person, the fit describes"):
        table = fit(y, time, offset=offsets.Normal(-2, 2.5), subject=np.zeros(SAMPLES)).table
    naive = fit(y, time, offset=None).table
    helpers.assert_same(table, naive, columns=["mesor", "amplitude", "amplitude_se", "p_value"])
    np.testing.assert_allclose(helpers.apart(table["peak_time"], naive["peak_time"] + 2), 0, atol=1e-9)
    np.testing.assert_allclose(table["peak_time_se"] ** 2, naive["peak_time_se"] ** 2 + 2.5**2)
    np.testing.assert_allclose(table["peak_time_high"] - table["peak_time"], 1.96 * table["peak_time_se"], rtol=0.01)


@pytest.mark.filterwarnings("ignore:With only 3 people")
def test_three_people_get_fixed_baselines_and_an_unbiased_amplitude(rng):
    design = studies.Design(helpers.times(rng), np.arange(SAMPLES) % 3)
    y = (
        studies.rhythms(design, 3000, rng)
        + rng.normal(0, 0.2, (3000, SAMPLES))
        + rng.normal(size=(3000, 3))[:, design.subject]
    )
    result = fit(y, design.time, offset=studies.OFFSET, subject=design.subject)
    assert result.table["amplitude"].mean(skipna=False) == pytest.approx(1, abs=0.01)
    assert list(result.coefficients) == ["intercept", "sin1", "cos1"]
    peer = sm.OLS(y[0], np.column_stack([helpers.basis(design.time)[:, 1:], np.eye(3)[design.subject]])).fit()
    assert result.table["p_value"][0] == pytest.approx(peer.f_test(np.eye(5)[:2]).pvalue)
    assert result.table["mesor"][0] == pytest.approx(peer.params[2:].mean(), abs=1e-3)
    twice = np.hstack([y[:4], y[:4] + 1]), np.tile(design.time, 2), np.repeat([0, 1], SAMPLES)
    table = compare(*twice, offset=None, subject=np.tile(design.subject, 2)).table
    np.testing.assert_allclose(table[["mesor_difference", "p_value"]], 1)


@pytest.mark.filterwarnings("ignore:(With only 3 people|The times follow)")
def test_three_people_who_each_cover_a_third_of_the_day(rng):
    design = studies.Design(helpers.times(rng), np.arange(SAMPLES) // 16)
    y = studies.rhythms(design, 3000, rng, rng.uniform(0, 24, (3000, 1))) + rng.normal(0, 0.1, (3000, SAMPLES))
    table = fit(y, design.time, offset=studies.OFFSET, subject=design.subject).table
    assert table["amplitude"].mean(skipna=False) == pytest.approx(1, abs=0.05)
