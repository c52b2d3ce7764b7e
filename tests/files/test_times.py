"""Times whose meaning depends on another column, on their column's name or on the period."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxcs import JaxcsWarning
from tests import helpers


@pytest.fixture
def times(read):
    def of(columns, **options):
        sheet = pd.DataFrame(columns).rename(index="s{}".format).rename_axis("sample")
        matrix = pd.DataFrame(1.5, ["g"], sheet.index).rename_axis("gene")
        return read(matrix.to_csv(), sheet.to_csv(), **options).time.tolist()

    return of


DATES = ["2024-03-31", "2024-03-31", "2024-04-01"]


@pytest.mark.parametrize(
    ("columns", "options", "hours"),
    [
        ({"time": ["8 h 30 min", "8H 45M 0S", "1d 2h"]}, {}, [8.5, 8.75, 26]),
        ({"time": [30, 1, 2], "time_unit": ["min", "h", "days"]}, {}, [0.5, 1, 48]),
        ({"time": ["8:30", "4:00", "12:00"], "AM/PM": ["AM", "PM", "AM"]}, {}, [8.5, 16, 0]),
        ({"time": ["2024-01-05 08:00 EST", "2024-01-05 18:00 UTC"]}, {"time_zone": "America/New_York"}, [8, 13]),
        ({"time": ["2:00", "9:00", "2:00"], "date": DATES}, {"period": 12.4}, [2, 9, 26]),
        ({"time": ["2:00", "9:00", "2:00"], "month": [3, 3, 4], "day": [31, 31, 1]}, {"period": 12.4}, [2, 9, 26]),
        ({"time": ["ZT2", "ZT9", "ZT2"], "day": [1, 1, 2]}, {"period": 12.4}, [2, 9, 26]),
        ({"time": [2, 9, 2], "date": DATES}, {"period": 12.4, "time": "date+time"}, [2, 9, 26]),
        ({"time": [2, 9, 2], "date": DATES}, {"period": 12.4, "time_unit": "hours"}, [2, 9, 2]),
        ({"time": [0, 2, 5], "day": [0, 2, 5]}, {"period": 7}, [0, 2, 5]),
        ({"time (min)": np.arange(0, 480, 30)}, {"period": 4}, np.arange(0, 8, 0.5)),
        ({"time (min)": np.arange(0, 60, 2)}, {"period": 20}, np.arange(0, 60, 2)),
        ({"time (min)": np.arange(0, 1440, 60)}, {"period": 1440}, np.arange(0, 1440, 60)),
        ({"time (days)": np.arange(0, 3, 0.125)}, {"period": 23.7}, np.arange(0, 72, 3)),
        ({"time (days)": np.arange(21)}, {"period": 7}, np.arange(21)),
        ({"time (weeks)": [0, 13, 26, 39]}, {"period": 8766}, [0, 2184, 4368, 6552]),
    ],
)
def test_times_are_read(times, columns, options, hours):
    np.testing.assert_allclose(times(columns, **options), hours)


@pytest.mark.parametrize(
    ("columns", "period", "message"),
    [
        ({"time": [2, 9, 2], "date": DATES}, 12.4, r"date\+time"),
        ({"time": [2, 9, 2], "day": ["weekday", "weekday", "weekend"]}, 23.5, "was not used"),
        ({"time (min)": np.arange(0, 3000, 7)}, 30, "period of 30 was taken to be in minutes"),
    ],
)
def test_a_doubt_leaves_bare_numbers_as_they_are_and_says_so(times, columns, period, message):
    with pytest.warns(JaxcsWarning, match=message):
        assert times(columns, period=period) == list(next(iter(columns.values())))


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["8 P", "4 P"], {}, "Cannot read the time '8 P'"),
        (["ZT.2", "ZT.6"], {"time_unit": "hours"}, "R has replaced"),
        (["800 hrs", "1200 hrs", "1600 hrs"], {}, "could be a clock time"),
        ([20240130, 20240228], {"period": 8766}, "looks like a date"),
        ([202403300800, 202403301200], {}, "looks like a date"),
        ([739341.25, 739341.5], {}, "count of days"),
        (["2024-01-05 08:00 CST"] * 2, {"time_zone": "Europe/Berlin"}, "Cannot read"),
    ],
)
def test_what_is_no_plain_time_is_refused(times, cells, options, message):
    with pytest.raises(ValueError, match=message):
        times({"time": cells}, **options)


def test_the_day_in_a_name_counts_for_a_period_that_needs_it(read):
    content = "gene,Day1_ZT0,Day1_ZT12,Day2_ZT0\ng,1,2,3\n"
    assert [read(content, period=period).time.tolist() for period in (24, 12.4)] == [[0, 12, 0], [0, 12, 24]]


def test_a_trend_needs_to_know_the_days(run, rng, tmp_path):
    y, time = helpers.panel(rng)
    days = np.arange(len(time)) % 3
    stamps = pd.Timestamp("2024-05-06") + pd.to_timedelta(24 * days + time, "h").round("s")

    def fitted(**columns):
        pd.DataFrame(columns | {"value": y[0] + days}).to_csv(tmp_path / "y.csv", index=False)
        return run("fit", tmp_path / "y.csv", "--offset", "none", "--covariates", "time")

    assert fitted(time=stamps)[:2] == (0, fitted(date=stamps.date, time=stamps.time)[1])
    assert "matters for a trend" in fitted(time=stamps.strftime("%d/%m/%Y %H:%M"))[2]


def test_offsets_go_on_the_same_wall_clock_as_times(run, rng, tmp_path):
    y, time = helpers.panel(rng)
    dlmo = rng.uniform(20, 23, len(time))
    days = pd.Timestamp("2024-01-10", tz="Europe/Berlin") + pd.to_timedelta(np.arange(len(time)), "D")
    stamps = (days + pd.to_timedelta(dlmo, "h")).tz_convert("UTC").round("us")
    (frame := helpers.labelled(y)).to_csv(tmp_path / "y.csv")
    pd.DataFrame({"time": time, "hours": dlmo, "utc": stamps}, frame.columns).to_csv(sheet := tmp_path / "sheet.csv")

    def peaks(*options):
        _, out, _ = run("fit", tmp_path / "y.csv", "--samples", sheet, "--time-zone", "Europe/Berlin", *options)
        return pd.read_csv(io.StringIO(out))["peak_time"]

    for options in ("--offset none --known-offsets {}", f"--offset {sheet}:{{}}"):
        np.testing.assert_allclose(*(peaks(*options.format(column).split()) for column in ("utc", "hours")))
