"""The last step of many genes' fits: a few people's own offsets, and the table's columns. It takes NumPy's arrays too."""

import functools

import jax

from jaxcs.inference.columns import curve_columns, naive_columns, naive_from, read_columns
from jaxcs.inference.errors import errors_in
from jaxcs.kernels.arrays import Attempt, GeneFit, Keep, KernelSpec
from jaxcs.model.design import Design
from jaxcs.support.arrays import namespace


def finished(spec: KernelSpec, design: Design, attempt: Attempt, fits: GeneFit) -> GeneFit:
    xp = namespace(fits.theta)
    curve, rows, reporting = fits.theta[:, design.waves.curve], design.waves.first, attempt.reporting
    of_people = (attempt.offset_error.of_curve * curve[:, None, None]).sum(axis=-1)
    of_people = xp.pad(of_people, [(0, 0), (0, 0), (0, fits.errors.offset_influence.shape[2] - curve.shape[1])])
    influence = xp.concatenate([fits.errors.offset_influence, of_people], axis=1)
    fits = fits._replace(errors=fits.errors._replace(offset_influence=influence))
    if spec.keep is not Keep.COLUMNS:  # a comparison has columns of its own
        return fits
    naive, waves = naive_columns(fits.naive.theta[:, rows], reporting.period), fits.theta[:, rows]
    if fits.curve is None:
        columns = curve_columns(waves, reporting.uncertainty(errors_in(fits.errors, slice(rows.stop))), reporting)
        return fits._replace(naive=fits.naive._replace(columns=naive), columns=columns)
    assert spec.curve and fits.curve.readings is not None and fits.naive.parameters is not None
    reading, of_naive = (jax.tree.map(lambda both, at=at: both[:, at], fits.curve.readings) for at in (0, 1))
    fitted, periodic = xp.isfinite(fits.naive.parameters[:, 0]), spec.curve.periodic
    naive = jax.tree.map(
        functools.partial(xp.where, fitted), naive_from(of_naive.shape, reporting.period, periodic), naive
    )
    columns = read_columns(
        waves, reading.shape, reading.rivals, reporting.uncertainty(fits.curve.errors), reporting, periodic
    )
    return fits._replace(
        naive=fits.naive._replace(columns=naive), columns=columns, curve=fits.curve._replace(readings=None)
    )
