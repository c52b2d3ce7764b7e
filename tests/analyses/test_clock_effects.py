import json

import numpy as np
import pandas as pd
import pytest

from experiments import by_sample as experiment
from jaxcs import JaxcsWarning, compare, estimate_offsets, fit, read_study
from tests import helpers
from tests.helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:Left out .* with no time:jaxcs.JaxcsWarning")

SUBJECT, PEOPLE = np.arange(SAMPLES) % 12, 200
GROUP = np.arange(PEOPLE) % 2


def small_study(rng, late=0.0):
    """Values, recorded times and internal ones. Odd people are late, and baselines are large."""
    time, own = helpers.times(rng), rng.normal(0, 0.7, 12) + late * (np.arange(12) % 2)
    internal = time - (own - own.mean())[SUBJECT]
    y = rng.normal(helpers.waves(internal, rng.uniform(0, 24, 100)), 0.3) + rng.normal(0, 1.5, (100, 12))[:, SUBJECT]
    return helpers.labelled(y), time, internal


def effects_of(rng, sd=(1.5, 1.5), kept=lambda peaks: 1.0, noise=(0.5, 0.5), shared=0.0):
    """Of being in the second group, with one sample a person."""
    time, peaks, own = rng.uniform(0, 24, PEOPLE), rng.uniform(0, 24, 100), rng.normal(0, np.take(sd, GROUP))
    curves = 0.6 * np.reshape(kept(peaks), (-1, 1)) ** GROUP * helpers.waves(time - own, peaks)
    noises = rng.normal(size=curves.shape) + shared * rng.normal(size=(100, 5)) @ rng.normal(size=(5, PEOPLE))
    y = curves + np.take(noise, GROUP) * noises
    return estimate_offsets(y, time, covariates={"group": GROUP}, by="group").effects.xs("group", level="column")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(
    ("world", "truth"),
    helpers.thinned(
        [
            ({"sd": (1, 2.5)}, [0, np.log(2.5), 0]),
            ({"noise": (0.3, 0.9), "sd": (0.7, 0.7)}, [0, 0, 0]),
            ({"kept": lambda peaks: 0.4, "sd": (0.7, 0.7), "shared": 0.3}, [0, 0, np.log(0.4)]),
            ({"kept": lambda peaks: 1.0}, [0, 0, 0]),
            ({"kept": lambda peaks: np.where(peaks % 12 < 6, 0.3, 1), "sd": (0.7, 0.7)}, [0, 0, np.nan]),
        ],
        2,
    ),
    ids=["scattered", "noisier", "weaker", "neither", "half fade"],
)
def test_only_a_spread_reads_as_a_spread(rng, world, truth):
    tables = np.array([effects_of(rng, **world) for _ in range(8)])
    estimates, lows, highs, p_values = np.moveaxis(tables, -1, 0)
    assert (((lows > truth) | (highs < truth)).sum(axis=0) <= 2).all()
    assert (p_values[:, np.nan_to_num(truth) != 0] < 0.05).all()
    assert abs(estimates[:, 1].mean() - truth[1]) < (highs - lows)[:, 1].mean() / 4  # a bias of under one error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_scattered_clocks_are_no_change_of_rhythm(rng):
    scattered = experiment.told_apart(5, rng, "scattered", visits=1)
    assert scattered["right effect named"] == 100 and scattered["changed, estimated"] <= 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_shared_shift_is_the_clocks_but_stays_in_a_fit_unless_offsets_are_known(rng):
    (y, time, internal), late = small_study(rng, late=3), SUBJECT % 2
    options = {"subject": SUBJECT, "covariates": {"late": late}, "rhythm_by": "late", "error_model": "berkson"}
    own, result = time - internal, fit(y, time, offset="estimate", **options)
    gap, clocks = own[late == 1].mean() - own[late == 0].mean(), result.clocks
    assert clocks.effects.loc[("mean", "late"), "estimate"] == pytest.approx(gap, abs=0.2)
    np.testing.assert_allclose(clocks.table["offset"], own[:12], atol=0.35)
    taken_off = fit(y, time, offset=clocks.offset, **options)
    anchored = fit(y, time, offset="estimate", known_offsets=np.where(SUBJECT < 4, own, np.nan), **options)
    shifts = [one.contrast({"late": 1}, {"late": 0})["peak_shift"].median() for one in (result, taken_off, anchored)]
    left = np.diff([(own - own[late == at].mean())[(late == at) & (SUBJECT >= 4)].sum() / 24 for at in (0, 1)])[0]
    assert shifts == pytest.approx([gap, 0, left], abs=0.3)  # people without a known offset are taken at their mean
    exact = fit(y, time, offset=type(clocks.offset)(*clocks.offset.numbers()), **options)
    assert (taken_off.standard_errors >= exact.standard_errors - 1e-12).all(axis=None)
    assert (taken_off.standard_errors / exact.standard_errors)["sin1:late"].mean() > 1.1


@pytest.mark.slow
def test_effects_keep_their_meaning_in_any_order_unit_and_coding(rng):
    (y, time, _), order, kind = small_study(rng, late=2), rng.permutation(SAMPLES), np.array(["a", "b"])[SUBJECT % 2]
    plain = estimate_offsets(y, time, subject=SUBJECT, covariates={"kind": kind}, by="kind").effects
    sheet = {"kind": -10.0 * (kind == "b")[order]}
    other = estimate_offsets(
        y.iloc[::-1, order], 60 * time[order], subject=SUBJECT[order], covariates=sheet, by="kind", period=1440
    ).effects
    assert list(plain.index) == [("mean", "kind[b]"), ("log_sd", "kind[b]"), ("log_amplitude", "kind[b]")]
    np.testing.assert_allclose(other["estimate"] * [-10 / 60, -10, -10], plain["estimate"], atol=1e-4)
    np.testing.assert_allclose(other["p_value"], plain["p_value"], rtol=1e-3)


@pytest.mark.slow
def test_a_shift_within_people_is_tested_within_them(rng):
    person, after = np.arange(192) // 12, np.arange(192) // 6 % 2
    time, own = np.arange(192) % 6 * 4.0, rng.normal(0, 2, 16)[person] + 0.7 * after
    y = rng.normal(helpers.waves(time - own, rng.uniform(0, 24, 100)), 0.3) + rng.normal(0, 0.5, (100, 16))[:, person]
    clocks = estimate_offsets(y, time, subject=person, covariates={"after": after}, by="after")
    _, low, high, _ = clocks.effects.loc[("mean", "after")]
    assert 0.4 < low < 0.7 < high < 1 and (clocks.table["n"] == 12).all()


@pytest.mark.slow
def test_a_few_people_whose_clocks_are_all_far_off_are_a_shift_and_not_suspect(rng):
    night, time = np.arange(PEOPLE) < 8, rng.uniform(0, 24, PEOPLE)
    for late in (6, 9, -11):
        own = rng.normal(late * night, 1)
        y = rng.normal(helpers.waves(time - own, rng.uniform(0, 24, 100), 0.6), 0.5)
        clocks = estimate_offsets(y, time, covariates={"night": night}, by="night")
        assert clocks.effects["estimate"]["mean", "night"] == pytest.approx(
            own[night].mean() - own[~night].mean(), abs=0.6
        )
        assert np.median(helpers.apart(clocks.table["offset"], own - own.mean())) < 0.5


@pytest.mark.slow
def test_a_group_with_no_rhythm_has_no_mean_and_moves_no_other_clock(rng):
    for _ in range(3):
        time, own = rng.uniform(0, 24, PEOPLE), rng.normal(0, 1, PEOPLE)
        y = rng.normal((1 - GROUP) * helpers.waves(time - own, rng.uniform(0, 24, 100), 0.6), 0.5)
        with pytest.warns(JaxcsWarning, match="too weak a rhythm, for their clocks to be read: 1, 3, "):
            clocks = estimate_offsets(y, time, covariates={"group": GROUP}, by="group")
        assert list(clocks.effects["p_value"][:2]) == [1, 1] and clocks.effects["p_value"].iloc[2] < 0.05
        widths = clocks.table["offset_high"] - clocks.table["offset_low"]
        assert 0.7 < clocks.sd < 1.3 and json.dumps(clocks.settings, allow_nan=False)
        assert widths[GROUP == 1].min() > 23.9 and abs(clocks.table["offset"][GROUP == 0].mean()) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("hard", ["flat", "scattered", "night"])
def test_untimed_samples_that_are_hard_to_read_get_intervals_that_hold(rng, hard):
    time, lost = rng.uniform(0, 24, PEOPLE), np.arange(PEOPLE) >= PEOPLE / 2
    time = np.where(lost, 22 + time / 3, 8 + time / 2) if hard == "night" else time
    internal, peaks = time - rng.normal(0, 0.5 + 2.5 * GROUP * (hard == "scattered")), rng.uniform(0, 24, (2, 100))
    y = 0.6 * helpers.waves(internal, peaks[0]) + 0.2 * helpers.waves(2 * internal, peaks[1])
    y, options = rng.normal(y * ~(lost & (hard == "flat")), 0.5), {"covariates": {"group": GROUP}, "by": "group"}
    with pytest.warns(JaxcsWarning, match="No timed sample lies in 5|Left out") as said:
        read = estimate_offsets(y, np.where(lost, np.nan, time), **options).samples[lost & (GROUP == 1)]
    read = read[helpers.apart(read["read_time"], 2) < 6] if hard == "night" else read  # the others are warned of
    assert experiment.covered(read, "read_time", time[read.index], 24) >= 85 and len(said) == 1 + (hard == "night")


@pytest.mark.slow
def test_an_untimed_sample_gets_the_offset_of_its_like(rng):
    (y, time, _), late = small_study(rng, late=3), SUBJECT % 2
    options = {"subject": SUBJECT, "covariates": {"late": late}, "by": "late"}
    mean, sd = estimate_offsets(y, np.where(SUBJECT < 2, np.nan, time), **options).offset.numbers()
    np.testing.assert_allclose([mean[:2], sd[:2]], [mean[2:4], sd[2:4]])
    assert mean[1] - mean[0] > 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("kept", [0, 0.2])
def test_a_rhythm_that_is_lost_or_faint_is_a_change_and_leaves_the_spread(rng, kept):
    for _ in range(3):
        time, own = rng.uniform(0, 24, PEOPLE), rng.normal(0, 1.5, PEOPLE)
        y = rng.normal(kept**GROUP * helpers.waves(time - own, rng.uniform(0, 24, 100), 0.6), 0.5)
        result = fit(y, time, offset="estimate", covariates={"group": GROUP}, rhythm_by="group")
        assert (result.test("rhythm:group")["p_value"] < 0.05).mean() > 0.8 and 1.1 < result.clocks.sd < 1.9


def test_a_bad_formula_is_named_as_by(rng):
    y, time, _ = small_study(rng)
    with pytest.raises(ValueError, match="^by names age"):
        estimate_offsets(y, time, by="age")
    with pytest.raises(ValueError, match="b is collinear with a"):
        estimate_offsets(y, time, covariates={"a": SUBJECT, "b": 2 * SUBJECT}, by="a + b")


@pytest.mark.slow
def test_untimed_samples_are_read_and_change_nothing_else(rng):
    (y, time, internal), lost = small_study(rng), np.isin(np.arange(SAMPLES), [1, 14, 27]) | (SUBJECT == 0)
    batch = np.where(np.arange(SAMPLES) == 12, "new", np.array(["a", "b"])[np.arange(SAMPLES) // 12 % 2])
    y, options = y + 3 * (batch == "b"), {"subject": pd.Series(SUBJECT, y.columns), "level": 0.99}
    options["covariates"] = pd.DataFrame({"batch": batch}, y.columns)
    with pytest.warns(JaxcsWarning, match="no read time for s12"):
        clocks = estimate_offsets(y, np.where(lost, np.nan, time), **options)
    without, samples = estimate_offsets(y.loc[:, ~lost], time[~lost], **options), clocks.samples.assign(true=internal)
    pd.testing.assert_frame_equal(clocks.table, without.table)
    pd.testing.assert_frame_equal(clocks.samples[~lost], without.samples)
    assert list(samples.index) == list(y.columns) and (samples["status"][lost] == "untimed").all()
    assert np.isnan(samples["read_time"]["s12"]) and "a read time for 6 samples" in repr(clocks)
    read = samples.drop("s12")
    assert experiment.covered(read, "read_time", read["true"], 24) >= 95
    # Their people's other samples take the baselines off these three, and nothing does for person 0.
    widths = samples["read_time_high"] - samples["read_time_low"]
    assert helpers.apart(samples["read_time"], internal)[[1, 14, 27]].max() < 1
    assert widths.iloc[[1, 14, 27]].max() < widths.iloc[[0, 24, 36]].min()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_where_two_times_fit_the_intervals_hold_both(rng):
    time = np.arange(SAMPLES) / 2
    for _ in range(4):
        y = rng.normal(helpers.waves(time, rng.normal(0, 0.2, 100) + 12 * rng.integers(0, 2, 100), 0.6), 0.5)
        clocks = estimate_offsets(y, np.where(time == 6, 18, np.where(time == 7, np.nan, time)), level=0.99)
        wrong, untimed = clocks.table.loc[12], clocks.samples.loc[[14]]
        assert wrong["status"] == "suspect" or wrong["offset_high"] - wrong["offset_low"] > 10
        assert experiment.covered(untimed, "read_time", 7, 24) == 100
        assert (untimed["read_time_high"] - untimed["read_time_low"]).item() > 10


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_each_group_reads_its_own_untimed_samples(rng):
    y, time, internal = small_study(rng)
    time = np.where(np.arange(SAMPLES) < 2, np.nan, time)
    clocks = compare(y, time, SUBJECT % 2, offset="estimate", subject=SUBJECT).clocks
    assert [list(one.samples.query("status == 'untimed'").index) for one in clocks.values()] == [["s0"], ["s1"]]


@pytest.mark.slow
def test_the_command_writes_effects_and_read_times(rng, run, tmp_path):
    (y, time, _), kind = small_study(rng, late=2), np.array(["a", "b"])[SUBJECT % 2]
    y.to_csv(tmp_path / "y.csv")
    sheet = pd.DataFrame({"time": time, "subject": SUBJECT, "kind": kind}, y.columns.rename("sample"))
    sheet.to_csv(tmp_path / "s.csv")
    given = tmp_path / "y.csv", "--samples", tmp_path / "s.csv", "--subject", "subject", "--effects", tmp_path / "e.csv"
    assert "--effects needs --by" in run("offsets", *given)[2]
    code, _, said = run("offsets", *given, "--by", "kind", "--read-times", tmp_path / "t.csv")
    clocks = estimate_offsets(y, time, subject=SUBJECT, covariates=sheet[["kind"]], by="kind")
    assert code == 0 and "For a unit of kind[b]" in said
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "e.csv", index_col=[0, 1]), clocks.effects, rtol=1e-4)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv", index_col=0), clocks.samples, rtol=1e-4)
    assert json.loads((tmp_path / "e.csv.json").read_text())["by"] == "kind"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("name", helpers.thinned(["liver-hourly", "mouse-muscle", "liver-counts"], 3))
def test_hidden_times_of_mice_are_read_to_an_hour(rng, data, name):
    study = read_study(data / name / "expression.csv.gz", data / name / "samples.csv")
    options = {"loss": "poisson", "size_factors": "median_ratio"} if name == "liver-counts" else {}
    figures = experiment.hidden_times(1, rng, study, **options)
    assert figures["median error"] < 1 and figures["times covered"] >= 85
