import numpy as np
import pandas as pd
import pytest

from experiments import random_designs, random_studies
from experiments.random_designs import Study
from experiments.studies import Design


def test_the_draws_reach_every_kind_of_study():
    table = pd.DataFrame([Study.drawn(np.random.default_rng([0, at])).description for at in range(300)])
    assert table["samples"].between(5, 400).all() and table["samples"].min() < 8 and table["samples"].max() > 350
    for name, kinds in (("schedule", "SCHEDULES"), ("people", "PEOPLE"), ("loss", "LOSSES"), ("family", "FAMILIES")):
        assert set(table[name]) == set(getattr(random_designs, kinds))
    assert table.select_dtypes(bool).mean().between(0.05, 0.6).all()


@pytest.mark.slow
def test_the_judge_tells_a_sound_study_from_one_that_is_warned_or_silent(monkeypatch):
    time = np.repeat([2.0, 5, 9, 12, 15, 18, 21], [2, 2, 10, 10, 10, 10, 4])
    plain = dict.fromkeys(["overdispersed", "known", "covariates", "weighted", "moderate"], False)
    plain |= {"schedule": "uneven", "people": "none", "loss": "squared", "trials": "", "missing": 0.0, "stated": True}
    plain |= {"family": "normal", "offset_mean": -2.0, "offset_sd": 1.5, "measured_on": 0, "errors": "berkson"}

    def verdict(noisy_nights):
        study = Study(Design(time, np.arange(48)), noisy_nights=noisy_nights, **plain)
        monkeypatch.setattr(Study, "drawn", lambda rng: study)
        return random_studies.judged(0, 4000, 0)["verdict"]

    monkeypatch.setattr("jax.clear_caches", lambda: None)
    assert (verdict(False), verdict(True)) == ("calibrated", "warned")
    monkeypatch.setattr(random_studies, "REMEDIES", {})
    assert verdict(True) == "silent"
