import numpy as np
import pytest
from scipy import stats

from experiments import small_studies
from jaxcs import fit, losses

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
SIX = small_studies.SCHEDULES["6 × 1"]


def test_a_few_counts_on_a_curve_are_weak_evidence():
    row = fit(np.array([1, 2, 3, 3, 2, 1]), SIX.time, offset=None, loss="poisson").table.iloc[0]
    # The Poisson score test: Σ (y - 2)² / 2, all of which the waves explain.
    assert (row["statistic"], row["p_value"]) == pytest.approx((1, stats.chi2.sf(2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("loss", losses.BUILT_IN)
def test_six_samples_hold_the_level_and_reward_a_stronger_rhythm(rng, loss):
    for kind in small_studies.kinds_of_values(loss)[::2]:
        figures = small_studies.false_calls(SIX, loss, 20_000, rng, **kind)
        assert figures["called at 5%"] <= 7 and figures["called at 0.1%"] <= 0.3, kind
    assert small_studies.median_p_by_amplitude(SIX, loss, 1000, rng)["steps where the median p rose"] == 0


@pytest.mark.slow
def test_strong_scheduled_counts_are_kept_and_covered(rng):
    figures = small_studies.strong_counts("negative_binomial", 2.0, 4000, rng)
    assert figures["ok"] >= 99
    assert 90 <= figures["counts' amplitude covered"] <= 98 and 90 <= figures["counts' peak covered"] <= 98
