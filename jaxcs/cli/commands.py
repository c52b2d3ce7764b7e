"""The commands and their options."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from jaxcs import __version__
from jaxcs.support.limits import LAYOUTS, TIME_UNITS

_FILE = click.Path(path_type=Path)
_LOSSES = ["squared", "poisson", "negative_binomial", "gamma", "logistic", "pseudo_huber", "huber"]


class _Listed(click.ParamType):
    """Values with commas between them."""

    name = "list"

    def __init__(self, kind: click.ParamType) -> None:
        self.kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        parts = value.split(",") if isinstance(value, str) else value
        return tuple(self.kind.convert(part, param, ctx) for part in parts)


class _Periods(click.types.FloatParamType):
    """One number, or several with commas between them."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        several = isinstance(value, str) and "," in value
        return (_Listed(click.FLOAT) if several else click.FLOAT).convert(value, param, ctx)


_EXPRESSION = click.argument("expression", type=_FILE)
_SHEET = [
    click.option("--samples", type=_FILE, metavar="FILE", help="A sample sheet. Not needed if the file holds times."),
    click.option(
        "--time",
        default="time",
        metavar="COLUMN",
        help="The column of recorded times, by name or number, or DATE+TIME for two. For names like 1_4, first or "
        "second.",
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        help="Keep only these samples. Repeated values for one column are alternatives, and all other conditions "
        "must hold. A comparison such as 'age>=60' (also >, <, <= and !=) needs quotes, and no missing cell "
        "meets it.",
    ),
]
_PERIOD = click.option(
    "--period",
    type=_Periods(),
    default=24,
    help="The period, in hours or in the unit of times that are bare numbers. fit and compare take several, as "
    "24,12.4.",
)
_FORMATS = [
    click.option(
        "--time-unit", type=click.Choice(TIME_UNITS), help="The unit of times that are bare numbers. They become hours."
    ),
    click.option(
        "--time-zone",
        metavar="ZONE",
        help="Put Unix times, and times that have a zone, on this wall clock, as Europe/Berlin.",
    ),
    click.option("--layout", type=click.Choice(LAYOUTS), help="wide is genes × samples.  [default: from the file]"),
    click.option("--header-row", type=click.IntRange(1), metavar="N", help="The row that names the columns, from 1."),
    click.option("--gene-column", metavar="COLUMN", help="The column of gene names, by name or number."),
    click.option(
        "--value-column",
        multiple=True,
        metavar="COLUMN",
        help="The values to fit. May be repeated, or be a pattern such as 'LFQ *'.",
    ),
    click.option("--worksheet", metavar="SHEET", help="The sheet of a workbook, by name or number."),
    click.option(
        "--samples-worksheet",
        metavar="SHEET",
        help="The sheet that lists the samples, in --samples or else in EXPRESSION.",
    ),
    click.option("--layer", metavar="NAME", help="The layer of an h5ad file to fit.  [default: X]"),
    click.option("--encoding", metavar="NAME", help="The code page of text files that are not Unicode."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if a file leaves it unclear."),
]
_READING = [_EXPRESSION, *_SHEET, _PERIOD, *_FORMATS]
_OUT = click.option(
    "--out",
    type=_FILE,
    metavar="FILE",
    help="Write the table as CSV or TSV (gzip too), xlsx or Parquet.  [default: standard output]",
)
_MODEL = [
    click.option("--subject", metavar="COLUMN", help="Each sample's person, if people give several samples."),
    click.option(
        "--covariates",
        multiple=True,
        metavar="COLUMNS",
        help="Adjust for these, separated by commas. A column is numeric if every cell is a number. time gives a "
        "linear trend, in hours.",
    ),
    click.option(
        "--factors", multiple=True, metavar="COLUMNS", help="Covariates that are categories, even if numbers."
    ),
]
_LOSS = click.option(
    "--loss", type=click.Choice(_LOSSES), default="squared", metavar="NAME", help=", ".join(_LOSSES) + "."
)
_SIZE_FACTORS = click.option(
    "--size-factors", metavar="HOW", help="Each sample's depth, for counts: total, median_ratio or a column."
)
_LEVEL = click.option("--level", type=float, default=0.95, help="The confidence level of the intervals.")
_KNOWN = click.option("--known-offsets", metavar="COLUMN", help="Each sample's own offset, empty where unknown.")
_STUDY = [_OUT, *_MODEL, _LOSS, _KNOWN, _SIZE_FACTORS, _LEVEL, *_READING]
_ZERO_MEAN = click.option("--zero-mean", is_flag=True, help="Use the offset's spread, and not its mean.")
_OFFSET = [
    click.option(
        "--offset",
        required=True,
        metavar="SPEC",
        help="The distribution of recorded time less internal time: estimate, none, normal:MEAN,SD, dlmo:NAME, or "
        "FILE:COLUMN of clock times. A normal's MEAN and SD may name columns, for an offset by sample. Also "
        "laplace:MEAN,SCALE, skewnormal:MEAN,SD,SKEWNESS and uniform:LOW,HIGH.",
    ),
    _ZERO_MEAN,
    click.option(
        "--error-model",
        type=click.Choice(["auto", "classical", "berkson"]),
        default="auto",
        help="Give berkson if a schedule or clinic hours fixed the recorded times. auto detects most schedules.",
    ),
]
_CORRECTION = [
    *_OFFSET,
    click.option("--order", type=int, help="Sum terms 0..ORDER of the series.  [default: the whole series]"),
    click.option(
        "--max-gain",
        type=float,
        help="Stop the whole series before a wave whose gain passes this.  [default: up to 20]",
    ),
]
_FITTING = [
    click.option(
        "--harmonics", type=int, default=1, help="How many waves make up the curve: 2 adds one of half the period."
    ),
    click.option(
        "--weights",
        metavar="COLUMN|FILE",
        help="Precisions or binomial trials: a column, a file like EXPRESSION, or a layer of an h5ad file.",
    ),
    click.option("--moderate", is_flag=True, help="Share variances between genes, for more power in a small study."),
    click.option("--noise-by-time", is_flag=True, help="Weigh samples by how the noise changes with the time of day."),
    click.option(
        "--dtype",
        type=click.Choice(["float64", "float32"]),
        default="float64",
        help="The precision of the fit. It is float64 if a person has several samples.",
    ),
]
_REPORT = click.option("--report", type=_FILE, metavar="FILE", help="Also write one HTML page, to explore offline.")
_CURVES = click.option(
    "--curves", type=_FILE, metavar="FILE", help="Also write the fitted curves, with their pointwise bands."
)
_PLOT = click.option("--plot", type=_FILE, metavar="FILE", help="Also draw a picture: PNG, SVG or PDF.")

Command = Callable[..., None]


class Process(NamedTuple):
    ours: bool  # not that of a program which calls ``main``, and whose settings the cache cannot know


def _cached(command: Command) -> Command:
    """Keep the command's compiled kernels for its next run."""

    @click.option("--no-cache", is_flag=True, envvar="JAXCS_NO_CACHE", help="Do not use jaxcs's cache of kernels.")
    @click.pass_obj
    @functools.wraps(command)
    def run(process: Process | None, no_cache: bool, **options: Any) -> None:
        import jax

        from jaxcs.cli.kernel_cache import KernelCache
        from jaxcs.core.compiling import kernels_kept_in

        if cache := KernelCache.of_user() if process and process.ours and not no_cache else None:
            # A kernel that comes from JAX's own cache is saved without its code.
            jax.config.update("jax_enable_compilation_cache", False)
        with kernels_kept_in(cache):
            command(**options)

    return run


def _with(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda wrapped, option: option(wrapped), reversed(options), command)


_EPILOG = """\
The exit code is 0 on success, 1 for bad input and 2 for a bad option. Ctrl-C, SIGTERM, SIGHUP and SIGXCPU end a
run at once, with the code 128 plus the signal's number, and leave any older output as it was.

Compiling is about half of a first run, so compiled kernels are kept for later runs with the same model and about
as many samples and times. They hold none of your values, and serve only the versions, JAX and XLA variables and
kind of processor that made them. They are in your cache folder (~/.cache/jaxcs on Linux), or in JAXCS_CACHE_DIR.
The least recently used go once they pass 256 MiB, and the folder may be deleted or shared by runs at any time. If it
is damaged, read-only or open to other users, a run compiles as usual. --no-cache or JAXCS_NO_CACHE=1 turns the
cache off. JAX's own cache is used only in a run that does not use this one.
"""


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
    epilog=_EPILOG,
)
@click.version_option(__version__)
def jaxcs() -> None:
    """Fit rhythms when time is measured with error. Start with: jaxcs demo"""


@jaxcs.command()
@click.option("--out", type=_FILE, default="jaxcs-demo", metavar="FOLDER", help="The folder for its files.")
@_cached
def demo(out: Path) -> None:
    """Simulate a study, and watch the correction repair it."""
    from jaxcs.cli.demo import run_demo

    run_demo(out)


@jaxcs.command()
@_with(*_CORRECTION, *_STUDY, *_FITTING, _REPORT)
@click.option("--curve", type=click.Choice(["damped", "sigmoid"]), help="Fit this in the place of the cosinor.")
@_CURVES
@click.option("--waves", type=_FILE, metavar="FILE", help="Also write each period's and harmonic's own size and test.")
@click.option("--rhythm-by", metavar="FORMULA", help="What the rhythm may change with, as 'age + sex' or 'a * b'.")
@click.option("--at", multiple=True, metavar="COVARIATE=VALUE", help="Give the rhythm there. May be repeated.")
@click.option("--versus", multiple=True, metavar="COVARIATE=VALUE", help="Give the rhythm of --at less that here.")
@_cached
def fit(**options: Any) -> None:
    """Fit a rhythm to every gene.

    EXPRESSION is CSV or TSV (gzip too), xlsx, Parquet, h5ad, GCT, or GEO's series matrix or SOFT. Its
    annotation of the genes ends the table, with gene_ before a name that the table has already.

    The FILE of --offset FILE:COLUMN may be the sample sheet, and --where applies to the columns that it has. Each
    person counts once, by --subject or else a column named subject. One who has several values counts at their mean.

    --curves describes the first period, over one cycle or, for a curve without that period, over the study. It takes
    a size factor of 1, and covariates at their means whatever --at says. With covariates, its band is that of the
    rhythm alone.
    """
    from jaxcs.cli.jobs import Job

    Job(**options).fit()


@jaxcs.command()
@_with(*_CORRECTION, *_STUDY, *_FITTING, _REPORT, _CURVES)
@click.option("--group", required=True, metavar="COLUMN", help="Each sample's group.")
@click.option("--reference", metavar="GROUP", help="Compare the others with this.  [default: first in sorted order]")
@click.option(
    "--pairs",
    type=click.Choice(["reference", "all"]),
    default="reference",
    help="Compare each group with the reference, or with every earlier group.",
)
@click.option("--group-fits", type=_FILE, metavar="FILE", help="Also write each group's own fit.")
@_cached
def compare(**options: Any) -> None:
    """Compare rhythms between groups.

    An offset file that has the group column gives each group its own offset. The columns reference and change come
    last in the table, after the genes' annotation.
    """
    from jaxcs.cli.jobs import Job

    Job(**options).compare()


@jaxcs.command()
@_with(*_STUDY, _REPORT)
@click.option(
    "--genes", multiple=True, metavar="NAMES", help="Read the time from these genes alone, separated by commas."
)
@click.option(
    "--by", "rhythm_by", metavar="FORMULA", help="What the clocks' mean, spread and amplitude may change with."
)
@click.option("--effects", type=_FILE, metavar="FILE", help="Also write how the clocks change with the terms of --by.")
@click.option(
    "--read-times", type=_FILE, metavar="FILE", help="Also write the time that each sample shows, timed or not."
)
@_cached
def offsets(**options: Any) -> None:
    """Estimate each person's offset from the panel itself.

    The table has one row a person. To fit with an estimate from chosen --genes, give fit its SD as
    --offset normal:0,SD, which takes that SD as exact.
    """
    from jaxcs.cli.jobs import Job

    Job(offset="estimate", **options).offsets()


@jaxcs.command()
@click.option(
    "--periods",
    type=_Listed(click.FLOAT),
    default="20,28",
    metavar="LOW,HIGH",
    help="The range to search: in hours, or in the unit of times that are bare numbers.",
)
@click.option("--loss", type=click.Choice(_LOSSES), default="squared", hidden=True)  # to say why others are refused
@_with(*_OFFSET, _OUT, _PLOT, *_MODEL, _LEVEL, _EXPRESSION, *_SHEET, *_FORMATS)
def scan(**options: Any) -> None:
    """Find each gene's period.

    It takes squared loss only, and no estimated offset. --error-model auto is berkson here. Clock times and ZT take
    their day from a column named date or day. For bare numbers, give --time date+time.
    """
    from jaxcs.cli.jobs import Job

    Job(**options).scan()


@jaxcs.command()
@click.argument("pilot", type=_FILE, required=False)
@click.option("--times", type=_Listed(click.STRING), default=(), metavar="A,B,...", help="The planned times.")
@click.option(
    "--amplitude",
    type=_Listed(click.FLOAT),
    required=True,
    metavar="A,B,...",
    help="The amplitudes to plan for, on internal time.",
)
@click.option("--noise-sd", type=float, help="The SD of one sample's noise.  [default: the pilot's]")
@click.option("--baseline-sd", type=float, help="The SD of people's baselines.  [default: the pilot's, or 0]")
@click.option(
    "--offset", default="none", metavar="SPEC", help="The offset, as in fit. estimate reads it from the pilot."
)
@click.option(
    "--people",
    type=_Listed(click.INT),
    default=(),
    metavar="N,...",
    help="Numbers of people, who are each sampled at all --times.",
)
@click.option(
    "--replicates",
    type=_Listed(click.INT),
    default=(),
    metavar="N,...",
    help="Numbers of copies of the whole plan, each with new people.",
)
@click.option("--target", type=float, help="Give the smallest study with this power, up to --people or --replicates.")
@click.option("--alpha", type=float, default=0.05, help="The p-value that counts as found.")
@click.option("--peak-time", metavar="TIME", help="The peak, on internal time.  [default: the average over all]")
@_with(_ZERO_MEAN, _PERIOD, _OUT, _PLOT, *_SHEET, *_MODEL, _LOSS, _SIZE_FACTORS, *_FORMATS)
@_cached
def power(**options: Any) -> None:
    """Plan a study: its power, and the errors of amplitude and peak.

    The plan is --times, or else the samples of a sheet or of the pilot. PILOT is an expression file, whose typical
    gene gives the noise. The options from --samples on describe it; without one, --samples, --time,
    --where and --subject describe the plan.
    """
    from jaxcs.cli.planning import PowerJob

    of_pilot = {name: options.pop(name) for name in ("covariates", "factors", "loss", "size_factors")}
    PowerJob(of_pilot=of_pilot, **options).run()


@jaxcs.command()
@_with(*_READING)
def inspect(**options: Any) -> None:
    """Show how the files are read, and fit nothing.

    It prints the layout, genes, samples, times and groups, and what was skipped.
    """
    from jaxcs.cli.inspection import run_inspection
    from jaxcs.cli.reading_options import ReadingOptions

    run_inspection(ReadingOptions(**options))


@jaxcs.command()
@click.option("--genes", type=click.IntRange(100), default=20_000, help="How many genes to simulate.")
@click.option("--samples", type=click.IntRange(100), default=400, help="How many samples to simulate.")
def check_gpu(genes: int, samples: int) -> None:
    """Check a GPU's results against the CPU's, and print its speed-up."""
    from jaxcs.cli.gpu_check import run_gpu_check

    run_gpu_check(genes, samples)
