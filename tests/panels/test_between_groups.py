import itertools
import tracemalloc

import numpy as np
import pytest

from jaxcs import compare, fit
from tests import helpers
from tests.helpers import OFFSET, SAMPLES


def groups_of(rng, *parts):
    """Each group has the same times, and amplitudes and peaks by gene."""
    time = helpers.times(rng)
    curves = [helpers.waves(time, peaks, np.array(sizes)[:, None]) for sizes, peaks in parts]
    return rng.normal(np.hstack(curves), 0.3), np.tile(time, len(parts)), np.arange(len(parts)).repeat(SAMPLES)


def test_all_pairs_are_the_comparisons_with_each_reference_and_groups_are_their_own_fits(rng):
    y, time, group = groups_of(rng, *(([size] * 4, [3, 9, 15, 21]) for size in (1.0, 0.7, 0.4)))
    everything = compare(y, time, group, offset=OFFSET, pairs="all")
    assert everything.table.loc[0, ["reference", "group"]].to_numpy().tolist() == [[0, 1], [0, 2], [1, 2]]
    assert list(everything.table)[-4:] == ["overall_p_value", "overall_q_value", "reference", "change"]
    columns = list(everything.table.filter(regex="difference|shift|_value"))
    for reference, other in itertools.combinations(range(3), 2):
        alone = compare(y, time, group, offset=OFFSET, reference=reference).table.query(f"group == {other}")
        helpers.assert_same(
            everything.table.query(f"group == {other} and reference == {reference}"), alone, 1e-7, columns
        )
    own = fit(y[:, group == 2], time[group == 2], offset=OFFSET).table
    helpers.assert_same(everything.groups.query("group == 2"), own, columns=list(own)[:-1])
    with pytest.raises(ValueError, match="pairs must be"):
        compare(y, time, group, offset=OFFSET, pairs="each")


def test_a_change_needs_a_difference_and_likeness_needs_narrow_intervals(rng):
    kinds = {"gain": (0, 1, 0), "loss": (1, 0, 0), "changed": (1, 1, 6), "same": (1.5, 1.5, 0), "arrhythmic": (0, 0, 0)}
    before, after, shift = np.repeat([*kinds.values(), (0.2, 0.2, 0)], 200, axis=0).T
    y, time, group = groups_of(rng, (before, 0 * shift), (after, shift))
    y[-1] = 0
    comparison = compare(y, time, group, offset=None)
    change = comparison.table["change"].to_numpy().reshape(-1, 200)
    for name, found in zip(kinds, change, strict=False):
        assert (found == name).mean() > 0.85, name
    # The weak rhythms are often in one group's list alone, and yet they have not changed.
    lists = (comparison.groups["q_value"] < 0.05).to_numpy().reshape(-1, 200, 2)[-1]
    assert (lists.sum(axis=1) == 1).mean() > 0.25 and np.isin(change[-1], ["unclear", "arrhythmic"]).mean() > 0.92
    assert change[-1, -1] == "arrhythmic"


def test_memory_is_not_cubic_in_the_groups(rng):
    y, time, group = groups_of(rng, *[([1.0] * 100, [6] * 100)] * 24)
    compare(y[:, group < 2], time[group < 2], group[group < 2], offset=None)
    tracemalloc.start()
    table = compare(y, time, group, offset=None).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    one_covariance = 8 * len(y) * 46**2
    assert peak < 12 * one_covariance and 0.3 < table["overall_p_value"].mean() < 0.7
