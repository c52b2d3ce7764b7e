import anndata
import dask.array as da
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy import stats
from scipy import sparse

from experiments.zoo import nested_step
from jaxcs import Loss, compare, fit, losses, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same

shapes = pytest.mark.parametrize("shape", [(SAMPLES,), (4, SAMPLES)], ids=["by sample", "by value"])


@shapes
def test_without_an_offset_it_is_weighted_least_squares(rng, shape):
    (y, time), weights = helpers.panel(rng), 1e-30 * rng.lognormal(0, 1, shape)
    result = fit(y, time, offset=None, weights=weights)
    for gene, own in enumerate(np.broadcast_to(weights, y.shape)):
        reference, row = sm.WLS(y[gene], helpers.basis(time), own * 1e30).fit(), result.table.iloc[gene]
        np.testing.assert_allclose(result.coefficients.iloc[gene], reference.params, rtol=1e-10)
        expected = [reference.fvalue, reference.f_pvalue, reference.HC2_se[0]]
        np.testing.assert_allclose(row[["statistic", "p_value", "mesor_se"]].tolist(), expected, rtol=1e-9)
    assert result.settings["weights"] == ("by sample" if len(shape) == 1 else "by value")


def probit(y, eta):
    return -y * stats.norm.logcdf(eta) - (1 - y) * stats.norm.logcdf(-eta)


@pytest.mark.parametrize(
    ("loss", "link"),
    [
        ("logistic", sm.families.links.Logit()),
        pytest.param(Loss(probit, link="probit"), sm.families.links.Probit(), marks=pytest.mark.slow),
    ],
    ids=["logit", "probit"],
)
def test_trials_give_the_binomial_glm(rng, loss, link):
    time, trials = helpers.times(rng), rng.integers(0, 30, (4, SAMPLES))
    successes = rng.binomial(trials, 0.5 + 0.3 * helpers.waves(time))
    with np.errstate(invalid="ignore"):
        result = fit(successes / trials, time, offset=None, loss=loss, weights=trials)
    assert result.table["n"].tolist() == (trials > 0).sum(axis=1).tolist()
    for gene, used in enumerate(trials > 0):
        outcomes = np.column_stack([successes[gene], trials[gene] - successes[gene]])[used]
        reference = sm.GLM(outcomes, helpers.basis(time[used]), sm.families.Binomial(link)).fit(tol=1e-13)
        np.testing.assert_allclose(result.coefficients.iloc[gene], reference.params, atol=1e-6)


@pytest.mark.slow
@shapes
@pytest.mark.parametrize("loss", [losses.squared(), losses.poisson(), losses.pseudo_huber(9.0)], ids=str)
def test_each_route_corrects_the_weighted_loss(rng, loss, shape):
    y, time, _ = helpers.count_panel(rng)
    weights, offset = rng.uniform(0.2, 3, shape), offsets.Normal(0.3, 0.8)
    result, parameter = fit(y, time, offset=offset, order=2, loss=loss, weights=weights), [9.0] * bool(loss.parameter)
    arguments = result.coefficients.iloc[0], time, y[0], offset, 2
    own = np.atleast_2d(weights)[0]
    assert nested_step(lambda y, eta: loss.function(y, eta, *parameter), *arguments, weights=own) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("error_model", helpers.thinned(["berkson", "classical"], 2))
def test_with_people_a_weight_of_two_is_a_sample_given_twice(rng, error_model):
    (y, time), subject = helpers.panel(rng), np.arange(SAMPLES) % 12
    options = {"offset": offsets.Empirical(rng.normal(size=15)), "error_model": error_model}
    y = y + 300 * rng.normal(size=12)[subject]  # how far smaller baselines shrink depends on the number of samples
    twice, weights = np.r_[:SAMPLES, :20], 1.0 + (np.arange(SAMPLES) < 20)
    expected = fit(y[:, twice], time[twice], subject=subject[twice], **options).table
    own = Loss(lambda y, eta: jnp.square(y - eta), link="identity")
    for loss in ("squared", own):
        table = fit(y, time, subject=subject, weights=weights, loss=loss, **options).table
        assert_same(table, expected, rtol=1e-6, columns=helpers.ESTIMATES[:-1])


def test_both_kinds_agree_and_zero_leaves_a_value_out(rng):
    (y, time), weights = helpers.panel(rng), rng.uniform(0.5, 2, SAMPLES)
    by_sample = fit(y, time, offset=OFFSET, weights=weights).table
    assert_same(fit(y, time, offset=OFFSET, weights=np.tile(weights, (4, 1))).table, by_sample)
    padded = fit(np.column_stack([y, np.full(4, 1e9)]), [*time, 3], offset=OFFSET, weights=[*weights, 0])
    assert_same(padded.table, by_sample)
    kept = rng.random(y.shape) > 0.1
    expected = fit(np.where(kept, y, np.nan), time, offset=OFFSET).table
    assert_same(fit(np.where(kept, y, 1e9), time, offset=OFFSET, weights=kept).table, expected)


def test_weights_of_every_kind_follow_their_values(tall, rng):
    y, time = tall
    weights = rng.integers(1, 4, y.shape)
    frame, own = helpers.labelled(y), helpers.labelled(weights)
    expected = fit(y, time, offset=OFFSET, weights=weights)
    assert_same(expected.table[-4:], fit(y[-4:], time, offset=OFFSET, weights=weights[-4:]).table)
    np.testing.assert_allclose(expected.sensitivity([OFFSET], genes=[9000, 5])["amplitude_ratio"], 1)
    data = anndata.AnnData(frame.T, layers={"voom": weights.T})
    for values, given in [
        (frame, own.iloc[::-1, ::-1]),
        (da.from_array(y, chunks=(700, 10)), sparse.csr_matrix(weights)),
        (da.from_array(y, chunks=(700, 10)), da.from_array(weights, chunks=(999, 7))),
        (data, "voom"),
        (data, weights.T),
        (data, data.to_df("voom")),
    ]:
        assert_same(fit(values, time, offset=OFFSET, weights=given).table, expected.table)


def test_compare_weighs_each_group(rng):
    (a, time_a), (b, time_b), weights = helpers.panel(rng), helpers.panel(rng), rng.uniform(0.2, 3, (4, 96))
    groups = np.repeat(["a", "b"], SAMPLES)
    table = compare(np.hstack([a, b]), [*time_a, *time_b], groups, offset=OFFSET, weights=weights).table
    first = fit(a, time_a, offset=OFFSET, weights=weights[:, :SAMPLES]).table
    second = fit(b, time_b, offset=OFFSET, weights=weights[:, SAMPLES:]).table
    np.testing.assert_allclose(table["amplitude_difference"], second["amplitude"] - first["amplitude"])


def one_bad(value):
    return np.where(np.arange(4 * SAMPLES).reshape(4, -1) == SAMPLES + 7, value, 1.0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (one_bad(-1)[1], "0 or more, and is not for s7"),
        (one_bad(np.nan)[1], "0 or more, and is not for s7"),
        (one_bad(-1), "Gene g1 has the weight -1 in sample s7"),
        (one_bad(np.nan), "Gene g1 has the weight nan in sample s7"),
        (one_bad(np.inf), "Gene g1 has the weight inf in sample s7"),
        (np.zeros(SAMPLES), "Every weight is 0"),
        (np.ones(4), "4 values for 48 samples"),
        (np.ones((SAMPLES, 4)), r"genes × samples like the expression.*\(48, 4\)"),
        (helpers.labelled(np.ones((3, SAMPLES))), "no value for these genes.*g3"),
        (pd.Series(np.ones(SAMPLES)), "no value for these samples"),
    ],
)
def test_bad_weights_name_their_cause(rng, weights, message):
    y, time = helpers.panel(rng)
    with pytest.raises(ValueError, match=message):
        fit(helpers.labelled(y), time, offset=OFFSET, weights=weights)
