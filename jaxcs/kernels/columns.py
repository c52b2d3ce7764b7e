"""The table's columns, from the fits of many genes: in a kernel or, for a cosinor, on the host."""

import functools

import jax
import jax.numpy as jnp

from jaxcs.inference.columns import Reporting, curve_columns, naive_columns, naive_from, read_columns
from jaxcs.inference.errors import errors_in
from jaxcs.kernels.arrays import GeneFit, Keep, KernelSpec


def with_columns(spec: KernelSpec, rows: slice, reporting: Reporting, fits: GeneFit) -> GeneFit:
    """``rows`` are the waves that the table describes. A comparison has columns of its own."""
    if spec.keep is not Keep.COLUMNS:
        return fits
    naive, waves = naive_columns(fits.naive.theta[:, rows], reporting.period), fits.theta[:, rows]
    if fits.curve is None:
        columns = curve_columns(waves, reporting.uncertainty(errors_in(fits.errors, slice(rows.stop))), reporting)
        return fits._replace(naive=fits.naive._replace(columns=naive), columns=columns)
    assert spec.curve and fits.curve.readings is not None and fits.naive.parameters is not None
    reading, of_naive = (jax.tree.map(lambda both, at=at: both[:, at], fits.curve.readings) for at in (0, 1))
    fitted, periodic = jnp.isfinite(fits.naive.parameters[:, 0]), spec.curve.periodic
    naive = jax.tree.map(
        functools.partial(jnp.where, fitted), naive_from(of_naive.shape, reporting.period, periodic), naive
    )
    columns = read_columns(
        waves, reading.shape, reading.rivals, reporting.uncertainty(fits.curve.errors), reporting, periodic
    )
    return fits._replace(
        naive=fits.naive._replace(columns=naive), columns=columns, curve=fits.curve._replace(readings=None)
    )
