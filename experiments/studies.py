"""Simulated genes on a given design, for the calibration and its tests."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs import offsets

OFFSET = offsets.Normal(-2.0, 1.76)


class Design(NamedTuple):
    time: np.ndarray
    subject: np.ndarray  # codes from 0

    @property
    def people(self) -> int:
        return int(self.subject.max()) + 1

    @property
    def repeated(self) -> np.ndarray | None:
        """What to pass as ``subject``."""
        return self.subject if self.people < len(self.time) else None


def independent(samples: int) -> Design:
    return Design(np.arange(samples) * 24 / samples, np.arange(samples))


def replicated(times: int, each: int) -> Design:
    return Design(np.repeat(np.arange(times) * 24 / times, each), np.arange(times * each))


def staggered() -> Design:
    """Twelve people, each seen six times in a window of 10 h."""
    subject = np.repeat(np.arange(12), 6)
    return Design(2.0 * (subject + np.tile(np.arange(6), 12)), subject)


def drop_outs() -> Design:
    """Sixteen people start on eight visits, 3 h apart, and half of them leave early."""
    stays = [8] * 8 + [1, 2, 3, 3, 4, 5, 6, 7]
    return Design(np.concatenate([8 + 3.0 * np.arange(count) for count in stays]), np.repeat(np.arange(16), stays))


def visits(people: int, each: int, step: float) -> Design:
    """Everyone on one schedule, every ``step`` hours."""
    return Design(np.tile(8 + step * np.arange(each), people), np.repeat(np.arange(people), each))


def mixture(rng: np.random.Generator) -> Design:
    """Twenty people with one sample, and twelve with two to ten, at any times."""
    subject = np.repeat(np.arange(32), [1] * 20 + [2, 2, 3, 3, 4, 5, 6, 6, 8, 8, 10, 10])
    return Design(rng.uniform(0, 24, len(subject)), subject)


def real_designs(data: Path) -> dict[str, Design]:
    """Each study and condition of the TimeSignatR metadata."""
    meta = pd.read_csv(data / "study-designs" / "all-meta.csv").dropna(subset="LocalTime")
    return {
        f"{study}, condition {condition}": Design(rows["LocalTime"].to_numpy(), pd.factorize(rows["ID"])[0])
        for (study, condition), rows in meta.groupby(["study", "cond"])
    }


def noise(design: Design, genes: int, rng: np.random.Generator) -> np.ndarray:
    """SD 1. With repeated samples: AR(1) of 0.5 within a person, plus a baseline of SD 1 for each person."""
    values = rng.normal(size=(genes, len(design.time)))
    if design.repeated is None:
        return values
    order = np.argsort(design.subject, kind="stable")
    for before, now in zip(order, order[1:], strict=False):
        if design.subject[before] == design.subject[now]:
            values[:, now] = 0.5 * values[:, before] + np.sqrt(0.75) * values[:, now]
    return values + rng.normal(size=(genes, design.people))[:, design.subject]


def rhythms(
    design: Design,
    genes: int,
    rng: np.random.Generator,
    peak: np.ndarray | float = 9.0,
    offset: offsets.Normal = OFFSET,
) -> np.ndarray:
    """Amplitude 1 on internal time. Each gene draws its own offsets, so each is a study of its own."""
    drawn = offset.sample((genes, design.people), rng)[:, design.subject]
    return np.cos((design.time - drawn - peak) * np.pi / 12)


def counts(mean: np.ndarray, dispersion: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * mean))


def cosinor(time: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(time)), np.sin(time * np.pi / 12), np.cos(time * np.pi / 12)])
