import dask.array as da
import numpy as np
import pytest

from jaxcs.inputs import size_factors
from jaxcs.inputs.panel import as_panel


def test_size_factors_follow_their_definitions(rng, monkeypatch):
    counts = rng.poisson(rng.lognormal(3, 1, (2000, 1)) * rng.lognormal(0, 0.5, 12))
    logs = np.log(counts[(counts > 0).all(axis=1)])
    medians, totals = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0), np.log(counts.sum(axis=0))

    def found(method, matrix):
        return size_factors.log_size_factors(method, as_panel(matrix), np.arange(12))

    np.testing.assert_allclose(found("total", counts), totals - totals.mean())
    np.testing.assert_allclose(found("median_ratio", counts), medians)
    monkeypatch.setattr(size_factors, "_HELD_VALUES", 0)
    np.testing.assert_allclose(found("median_ratio", da.from_array(counts, (300, 5))), medians, atol=1e-9)
    with pytest.raises(ValueError, match="Use 'total'"):
        found("median_ratio", np.eye(12))
    with pytest.raises(ValueError, match="above 0, and is not for 11"):
        found("total", np.eye(11, 12))
