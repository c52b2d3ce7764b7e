"""Draw a study at random: its times and people, its values, its offset, and what its user tells ``fit``."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import erfc
from scipy import special

import jaxcs
from experiments import studies
from experiments.studies import Design
from jaxcs import offsets

Rng = np.random.Generator

SCHEDULES = {"even": 0.35, "uneven": 0.25, "clinic hours": 0.15, "scattered": 0.25}
PEOPLE = {"none": 0.48, "crossed": 0.16, "staggered": 0.12, "one time each": 0.12, "drop-outs": 0.12}
LOSSES = {
    "squared": 0.35,
    "negative_binomial": 0.18,
    "poisson": 0.12,
    "logistic": 0.12,
    "gamma": 0.1,
    "pseudo_huber": 0.1,
    "tobit": 0.03,
}
FAMILIES = {"normal": 0.45, "skewed": 0.15, "laplace": 0.15, "uniform": 0.15, "none": 0.1}
TERMS = {"": 0.72, "group": 0.13, "years": 0.1, "group + years": 0.05}
COUNTS, LOCATIONS = ("poisson", "negative_binomial"), ("squared", "pseudo_huber")
_TOBIT_SD = 0.4


def _tobit(y: Any, eta: Any) -> Any:
    return jnp.where(y <= 0, -jnp.log(erfc(eta / _TOBIT_SD / np.sqrt(2)) / 2), ((y - eta) / _TOBIT_SD) ** 2 / 2)


def _pick(rng: Rng, chances: dict[Any, float]) -> Any:
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def _times(schedule: str, count: int, rng: Rng) -> np.ndarray:
    """So many times of day, in order. A fixed schedule repeats its times."""
    if schedule == "scattered":
        return np.sort(rng.uniform(0, 24, count))
    if schedule == "clinic hours":
        return np.sort(8 + rng.uniform(0, rng.uniform(9, 14), count))
    distinct = rng.choice([one for one in (4, 6, 8, 12, 24) if one <= max(count, 4)])
    if schedule == "even":
        return np.sort(np.resize(np.arange(distinct) * 24 / distinct, count))
    while np.ptp(hours := rng.choice(24, min(distinct, 8), replace=False)) < 12:
        pass
    return np.sort(np.append(hours, rng.choice(hours, count))[:count]).astype(float)


def _design(schedule: str, people: str, samples: int, rng: Rng) -> Design:
    if people == "none":
        return Design(_times(schedule, samples, rng), np.arange(samples))
    fewest, most = {"one time each": (2, 8), "staggered": (3, 6)}.get(people, (4, 12))
    least_people = 6 if people in ("one time each", "staggered") else 2
    visits = int(rng.integers(fewest, min(max(samples // least_people, fewest), most) + 1))
    count = max(samples // visits, least_people)
    if people in ("one time each", "staggered"):
        step = 0 if people == "one time each" else 1 if schedule == "clinic hours" else 2
        times = _times(schedule, count, rng)[:, None] + step * np.arange(visits)
    elif schedule in ("even", "uneven"):
        times = np.tile(_times(schedule, visits, rng), (count, 1))
    else:
        times = np.sort(rng.permutation(_times(schedule, count * visits, rng)).reshape(count, visits))
    stays = np.full(count, visits)
    if people == "drop-outs":
        stays[1::2] = rng.integers(1, visits, count // 2)
    return Design(times[np.arange(visits) < stays[:, None]], np.repeat(np.arange(count), stays))


def _offset(family: str, mean: float, sd: float) -> offsets.Offset:
    return {
        "normal": offsets.Normal(mean, sd),
        "skewed": offsets.SkewNormal(mean, sd, 0.7),
        "laplace": offsets.Laplace(mean, sd / np.sqrt(2)),
        "uniform": offsets.Uniform(mean - np.sqrt(3) * sd, mean + np.sqrt(3) * sd),
        "none": offsets.Normal(0.0, 0.0),
    }[family]


class Panel(NamedTuple):
    values: np.ndarray
    time: np.ndarray
    options: dict[str, Any]
    amplitude: np.ndarray  # the truth; 0 for a flat gene
    peak: np.ndarray
    point: dict[str, Any]  # where those hold, if the rhythm may change
    unchanged: np.ndarray  # whether it does not


@dataclass(frozen=True)
class Study:
    """What stays the same when a study is repeated."""

    design: Design  # of recorded times under Berkson error, and of internal ones under classical error
    schedule: str
    people: str
    loss: str
    trials: str  # of logistic loss: "one", "equal" or "unequal"
    overdispersed: bool
    noisy_nights: bool  # the noise's SD is twice as large at 3 h as at 15 h
    missing: float
    family: str
    offset_mean: float
    offset_sd: float
    measured_on: int  # other people, whose offsets stand for the distribution; 0 if it is given as it is
    errors: str
    stated: bool  # whether the user states the error model, or leaves it to "auto"
    known: int  # how many people in three have a known offset
    covariates: bool
    weighted: bool
    moderate: bool
    rhythm_by: str = ""
    by_sample: bool = False  # a normal offset's mean and SD differ between people, and the user knows how

    @classmethod
    def drawn(cls, rng: Rng) -> "Study":
        schedule, people, loss, family = (_pick(rng, one) for one in (SCHEDULES, PEOPLE, LOSSES, FAMILIES))
        most = 400
        if loss == "tobit":  # its integral is dear, and far more so with baselines
            people, most = "none", 100
        design = _design(schedule, people, round(np.exp(rng.uniform(np.log(6), np.log(most)))), rng)
        samples, corrects = len(design.time), family != "none"
        trials = _pick(rng, {"one": 0.2, "equal": 0.3, "unequal": 0.5}) if loss == "logistic" else ""
        trials = "equal" if trials == "one" and samples < 60 else trials
        may_vary = loss == "poisson" or trials in ("equal", "unequal")
        overdispersed = loss == "negative_binomial" or (may_vary and rng.random() < 0.5)
        terms = _pick(later := rng.spawn(1)[0], TERMS)
        return cls(
            design=design,
            schedule=schedule,
            people=people,
            loss=loss,
            trials=trials,
            overdispersed=overdispersed,
            noisy_nights=(overdispersed or loss in (*LOCATIONS, "gamma")) and rng.random() < 0.25,
            missing=_pick(rng, {0.0: 0.7, 0.05: 0.2, 0.2: 0.1}) * (samples >= 10),
            family=family,
            offset_mean=round(rng.uniform(-4, 1), 2) * corrects,
            offset_sd=round(rng.uniform(0.5, 2), 2) * corrects,
            measured_on=_pick(rng, {0: 0.8, 15: 0.1, 50: 0.1}) * corrects,
            errors=_pick(rng, {"berkson": 0.6, "classical": 0.4}) if corrects else "",
            stated=corrects and rng.random() < 0.5,
            known=int(corrects and rng.random() < 0.2),
            covariates=samples >= 12 and rng.random() < 0.35,
            weighted=loss in (*LOCATIONS, "gamma") and rng.random() < 0.25,
            moderate=rng.random() < 0.3,
            rhythm_by=terms if design.people >= 8 and samples >= 16 * len(terms.split("+")) else "",
            by_sample=family == "normal" and later.random() < 0.35,
        )

    @property
    def description(self) -> dict[str, Any]:
        named = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "design"}
        return {"samples": len(self.design.time), "units": self.design.people, **named}

    @property
    def shares_offsets(self) -> bool:
        """Whether a fit's genes must share some draws of the offset, since those set its times or its options."""
        return self.known < 3 and (self.errors == "classical" or self.measured_on > 0)

    def panel(self, flat: int, rhythmic: int, rng: Rng) -> Panel:
        """One run of the study. Flat genes come first."""
        genes, subject = flat + rhythmic, self.design.subject
        amplitude, peak = np.append(np.zeros(flat), rng.uniform(0.4, 1.2, rhythmic)), rng.uniform(0, 24, genes)
        time, internal, options = self._timed(genes, rng)
        eta = amplitude[:, None] * np.cos((internal - peak[:, None]) * np.pi / 12)
        if self.design.repeated is not None:
            eta += rng.uniform(0, 0.8, (genes, 1)) * rng.normal(size=(genes, self.design.people))[:, subject]
        if self.covariates:
            batch = rng.permutation(np.arange(len(time)) % 2)
            age = rng.normal(size=self.design.people)[subject]
            options["covariates"] = pd.DataFrame({"batch": np.array(["a", "b"])[batch], "age": 50 + 10 * age})
            eta += rng.normal(0, 0.3, (genes, 2)) @ np.array([batch - 0.5, age / 2])
        waves, point, unchanged = amplitude * np.exp(1j * peak * np.pi / 12), {}, np.ones(genes, bool)
        for name, (column, there) in self._modifiers(rng).items():
            unchanged = (amplitude == 0) | (np.arange(genes) % 2 == 0)
            change, level = 0.15 * ~unchanged * ([1, 1j] @ rng.normal(size=(2, genes))), rng.normal(0, 0.3, (genes, 1))
            standard = (np.append(column, there) - column.mean()) / column.std()
            eta += (level + (change[:, None] * np.exp(-1j * internal * np.pi / 12)).real) * standard[:-1]
            options["covariates"] = options.get("covariates", pd.DataFrame()).assign(**{name: column})
            waves, point[name], options["rhythm_by"] = waves + change * standard[-1], there, self.rhythm_by
        if point:
            amplitude, peak = np.abs(waves), np.angle(waves) * 12 / np.pi
        spread = np.sqrt(2) ** (self.noisy_nights * np.cos((internal - 3) * np.pi / 12))
        values, about_values = self._observed(eta, spread, rng)
        lots = rng.random(values.shape)  # where values go missing, each gene lacks one or more
        values = np.where(
            (lots < self.missing) | (self.missing > 0) & (lots == lots.min(1, keepdims=True)), np.nan, values
        )
        options |= about_values | {"subject": self.design.repeated, "moderate": self.moderate}
        return Panel(values, time, options, amplitude, peak, point, unchanged)

    def _modifiers(self, rng: Rng) -> dict[str, tuple[np.ndarray, float]]:
        """Each is constant within a person, and has a value at which the rhythm is judged."""
        subject, found = self.design.subject, {}
        if "group" in self.rhythm_by:
            found["group"] = 1.0 * ((subject + subject // 2) % 2), 1.0
        if "years" in self.rhythm_by:
            found["years"] = rng.permutation(np.linspace(20, 80, self.design.people))[subject], 70.0
        return found

    def _timed(self, genes: int, rng: Rng) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Recorded times, each gene's internal times, and what the user says of the offset."""
        design, offset = self.design, _offset(self.family, self.offset_mean, self.offset_sd)
        given = offset
        if self.by_sample:
            mean, sd = (
                self.offset_mean + rng.uniform(-1.5, 1.5, design.people),
                self.offset_sd * np.resize([0.5, 1, 1.3], design.people),
            )
            offset, given = offsets.BySample(mean, sd), offsets.BySample(mean[design.subject], sd[design.subject])
        shared, known = offset.sample(design.people, rng)[design.subject], design.subject % 3 < self.known
        options: dict[str, Any] = {
            "offset": offsets.Empirical(offset.sample(self.measured_on, rng))
            if self.measured_on and not self.by_sample
            else given,
            "error_model": self.errors if self.stated else "auto",
            "known_offsets": np.where(known, shared, np.nan) if self.known else None,
        }
        if self.errors == "classical":
            return design.time + shared, design.time, options
        own = np.where(known, shared, offset.sample((genes, design.people), rng)[:, design.subject])
        return design.time, design.time - own, options if self.errors else {"offset": None}

    def _observed(self, eta: np.ndarray, spread: np.ndarray, rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
        """Values with the noise that the loss is meant for, and the options that describe them."""
        (genes, samples), options = eta.shape, {"loss": self.loss}
        if self.weighted:
            options["weights"] = rng.lognormal(0, 0.6, samples)
            spread = spread / np.sqrt(options["weights"])
        sd = spread * np.exp(rng.uniform(np.log(0.15), np.log(0.6), (genes, 1)))
        if self.loss in LOCATIONS:
            noise = rng.normal(size=eta.shape) if self.loss == "squared" else 0.8 * rng.standard_t(4, eta.shape)
            return rng.normal(8, 2, (genes, 1)) + eta + sd * noise, options
        if self.loss == "tobit":
            values = np.maximum(rng.uniform(0, 1, (genes, 1)) + rng.normal(eta, _TOBIT_SD), 0)
            return values, {"loss": jaxcs.Loss(_tobit, link="identity", likelihood=True)}
        if self.loss == "logistic":
            return self._proportions(special.expit(rng.normal(0, 0.7, (genes, 1)) + eta), sd, rng)
        mean = np.exp(rng.uniform(np.log(5), np.log(2000), (genes, 1)) + eta)
        if self.overdispersed or self.loss == "gamma":
            mean = rng.gamma(1 / sd**2, sd**2 * mean)
        if self.loss == "gamma":
            return mean, options
        depth = rng.lognormal(0, 0.35, samples)
        return rng.poisson(depth * mean), options | {"size_factors": depth}

    def _proportions(self, chance: np.ndarray, sd: np.ndarray, rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
        if self.overdispersed:
            chance = rng.beta(4 * chance / sd**2, 4 * (1 - chance) / sd**2)
        if self.trials != "unequal":
            trials = 1 if self.trials == "one" else 30
            return rng.binomial(trials, chance) / trials, {"loss": "logistic"}
        each = 1 + studies.counts(np.full(chance.shape, 40.0), 0.7, rng)
        return rng.binomial(each, chance) / each, {"loss": "logistic", "weights": each}
