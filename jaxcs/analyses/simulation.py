"""Simulated studies whose truth is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.offsets import Offset, SkewNormal
from jaxcs.offsets.base import checked_offset
from jaxcs.offsets.by_sample import drawn_by_person
from jaxcs.support.limits import number_between, whole_number

# Melatonin onset near 22:00, with a tail of night owls.
_TYPICAL_DLMO = SkewNormal(-2.0, 1.76, 0.6)


class Simulation(NamedTuple):
    """A study from ``simulate``.

    Attributes:
        expression: Genes × samples.
        samples: Each sample's recorded ``time``, ``subject`` and true ``offset``, in hours.
        truth: Each gene's ``mesor``, ``amplitude`` and ``peak_time``; a flat gene has no peak.
        offset: The distribution that the offsets were drawn from.
    """

    expression: pd.DataFrame
    samples: pd.DataFrame
    truth: pd.DataFrame
    offset: Offset | None


def simulate(
    genes: int = 2000,
    people: int = 40,
    visits: int = 6,
    *,
    offset: Offset | None = _TYPICAL_DLMO,
    rhythmic: float = 0.3,
    noise: float = 0.25,
    counts: bool = False,
    seed: int = 0,
) -> Simulation:
    """People who are each sampled at even steps round the clock, from a start time of their own.

    Args:
        genes: How many genes.
        people: How many people. Each has one offset, and a baseline of their own for each gene.
        visits: Samples a person.
        offset: In hours: any offset that ``sample`` can draw from, or None.
        rhythmic: The share of genes with a 24 h rhythm. Their amplitudes lie between 0.2 and 1.
        noise: The SD of the noise in a sample, and of people's baselines.
        counts: Draw Poisson counts about exp(expression), with unequal depths.
        seed: The same seed gives the same study.
    """
    for name, count in {"genes": genes, "people": people, "visits": visits}.items():
        whole_number(name, count, 1, 10**9)
    if not 0 <= rhythmic <= 1:
        raise ValueError(f"rhythmic is a share of the genes, from 0 to 1, not {rhythmic!r}.")
    noise = noise and number_between("noise", noise, 0)
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), visits)
    offset = checked_offset(offset)
    offsets = np.zeros(len(person)) if offset is None else drawn_by_person(offset, 1, person, rng)[0]
    schedule = rng.uniform(0, 24, people)[person] + np.tile(np.arange(visits) * 24 / visits, people)
    time = (schedule + rng.normal(0, 0.2, len(person))) % 24

    cycling = rng.permutation(genes) < round(rhythmic * genes)
    mesor = rng.uniform(2, 7, genes) if counts else rng.normal(8, 1.5, genes)
    amplitude, peak = cycling * rng.uniform(0.2, 1.0, genes), rng.uniform(0, 24, genes)
    values: np.ndarray = mesor[:, None] + amplitude[:, None] * np.cos((time - offsets - peak[:, None]) * np.pi / 12)
    values += rng.normal(0, noise, values.shape) + rng.normal(0, noise, (genes, people))[:, person]
    if counts:
        values = rng.poisson(np.exp(values - noise**2 + rng.normal(0, 0.3, len(person))))

    gene_names = pd.Index([f"gene{number + 1}" for number in range(genes)], name="gene")
    subjects = [f"person{number + 1}" for number in person]
    names = pd.Index([f"{who}_visit{at % visits + 1}" for at, who in enumerate(subjects)], name="sample")
    truth = {"mesor": mesor, "amplitude": amplitude, "peak_time": np.where(cycling, peak, np.nan)}
    return Simulation(
        pd.DataFrame(values, gene_names, names),
        pd.DataFrame({"time": time, "subject": subjects, "offset": offsets}, names),
        pd.DataFrame(truth, gene_names),
        offset,
    )
