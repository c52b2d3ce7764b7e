"""However a study is written, the reader gives back that study or an error, and never another study."""

import warnings

import numpy as np
import pytest

from jaxcs import JaxcsWarning, read_study
from tests.files import kinds
from tests.files.spellings import DIALECTS, TIMES, Truth, files
from tests.helpers import apart


def read(folder, matrix, sheet, **options):
    (folder / "matrix").write_bytes(matrix)
    (folder / "sheet").write_bytes(sheet or b"")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxcsWarning)
        return read_study(folder / "matrix", sheet and folder / "sheet", **options)


def assert_is(study, truth, context):
    assert list(study.expression.index) == truth.genes, context
    np.testing.assert_array_equal(study.expression, truth.values, context)
    assert apart(study.time, truth.hours).max() < 1e-9, context
    assert "group" not in study.samples or list(study.samples["group"]) == truth.groups, context


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.parametrize("spelling", TIMES)
def test_a_study_comes_back_or_is_refused(tmp_path, spelling, seed):
    rng = np.random.default_rng([seed, list(TIMES).index(spelling)])
    for dialect in DIALECTS:
        truth = Truth.random(rng)
        for layout, (matrix, sheet) in files(truth, spelling, dialect).items():
            context = f"{layout}, {dialect}"
            try:
                study = read(tmp_path, matrix, sheet)
            except ValueError:  # then what its writer knows must settle it
                options = TIMES[spelling][1] | {"decimal": DIALECTS[dialect][1]}
                study = read(
                    tmp_path,
                    matrix,
                    sheet,
                    **options,
                    **({"layout": "transposed"} if layout in ("down", "one table") else {}),
                )
            assert_is(study, truth, context)


@pytest.mark.parametrize("kind", kinds.OF_READING, ids=lambda kind: kind.__name__)
def test_a_file_that_invites_a_misreading_is_read_right_or_the_cause_is_named(tmp_path, rng, kind):
    for _ in range(12):
        outcome, said = kinds.outcome(kind(rng), tmp_path, fitted=False)
        assert outcome in ("right", "warned", "refused"), said


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds.OF_SAMPLES, ids=lambda kind: kind.__name__)
def test_a_fit_finds_how_the_samples_hang_together(tmp_path, rng, kind):
    for _ in range(2):
        outcome, said = kinds.outcome(kind(rng), tmp_path, fitted=True)
        assert outcome in ("right", "warned"), said
