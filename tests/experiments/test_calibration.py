"""Small versions of the calibration. Each uses enough genes for its target to lie 3 SEs or more away."""

import numpy as np
import pytest

from experiments import calibration, studies

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")]
FEW, PEOPLE = studies.independent(24), studies.visits(11, 14, 2)


def assert_on_target(figures):
    judged = {name: value for name, value in figures.items() if name in calibration.TARGETS}
    assert judged
    for name, value in judged.items():
        assert calibration.TARGETS[name][0] <= value <= calibration.TARGETS[name][1], name


@pytest.mark.parametrize(
    ("design", "scale"), [(FEW, 0.01), (FEW, 100), (PEOPLE, 1), (studies.mixture(np.random.default_rng(0)), 1)]
)
def test_flat_genes_are_called_at_the_nominal_rate(rng, design, scale):
    assert_on_target(calibration.false_calls(design, 10_000, rng, scale))


def test_flat_genes_on_a_real_design(rng, data):
    design = studies.real_designs(data)["V1, condition 1"]
    assert_on_target(calibration.false_calls(design, 10_000, rng))
    assert_on_target(calibration.power(design, 4000, rng))


@pytest.mark.parametrize("loss", ["negative_binomial", "poisson"])
def test_flat_counts_are_called_at_the_nominal_rate(rng, loss):
    assert_on_target(calibration.false_calls_on_counts(loss, 10_000, rng))


@pytest.mark.parametrize("design", [FEW, PEOPLE])
def test_power_matches_the_classical_tests(rng, design):
    assert_on_target(calibration.power(design, 2000, rng))


@pytest.mark.parametrize(("design", "options"), [(FEW, {"peak": 23.9}), (PEOPLE, {}), (PEOPLE, {"estimated_from": 15})])
def test_intervals_cover(rng, design, options):
    genes = 8000 if "estimated_from" in options else 2000
    assert_on_target(calibration.coverage(design, genes, rng, errors="berkson", **options))


def test_groups_that_differ_only_in_offsets_are_the_same(rng):
    assert_on_target(calibration.false_differences(PEOPLE, 2000, rng, errors="berkson"))


def test_a_delay_across_midnight_is_positive(rng):
    assert_on_target(calibration.delay_across_midnight(PEOPLE, 2000, rng, errors="berkson"))
