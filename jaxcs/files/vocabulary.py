"""What people call their columns and rows. Names are compared once they are folded."""

import re
from collections.abc import Sequence

from jaxcs.support.cells import folded
from jaxcs.support.messages import listing

# Where a table has several names of one list, the first wins.
SAMPLES = ("sample", "sampleid", "samplename", "samples", "samp")
GENES = (
    "gene",
    "geneid",
    "genename",
    "genesymbol",
    "symbol",
    "probe",
    "probeid",
    "feature",
    "entrez",
    "entrezid",
    "ensembl",
    "ensemblid",
)
VARIABLES = (
    *("variable", "featureid", "transcript", "transcriptid", "targetid", "target", "protein", "proteinid", "peptide"),
    *("metabolite", "compound", "analyte", "hormone", "marker", "measure", "parameter", "metric", "channel", "series"),
)
VALUES = ("value", "values", "expression", "expr", "count", "counts", "abundance", "y")
DAYS = ("date", "day", "studyday", "sampledate", "samplingdate", "collectiondate")

_NUMBERED = "(id|no|nr|num|number|name|code)?s?"
TIME_WITH_UNIT = re.compile(r"time(in)?(h|hrs?|hours?|mins?|minutes?|s|secs?|seconds?|d|days?|weeks?|[zc]t)?")
TIME = re.compile(
    rf"(elapsed|clock|sampling|collection|zeitgeber|circadian|date)?{TIME_WITH_UNIT.pattern}"
    r"|(time(point|stamp|ofday)|[zc]t(time)?|hours?|hrs?|h|t|minutes)(h|hrs?|hours?)?"
    r"|(time|hours?|hrs?|minutes|days)(after|post|since)\w+"
)
INDIVIDUAL = re.compile(
    rf"id|(bio(logical)?|tech(nical)?)?rep(l|licate)?{_NUMBERED}"
    rf"|(sample|subject|subj|person|participant|patient|donor|individual|animal|mouse|mice|rat|well|cage){_NUMBERED}"
)
GROUPING = re.compile(r"(group|genotype|condition|cond|treatment|tissue|strain|diet|dose|sex|gender|cohort)s?")
TECHNICAL = re.compile(r"(batch|plate|lane|run|visit|cycle|unit)s?|age|dlmo|offset|sizefactors?|" + "|".join(DAYS))
GENE_NAME = re.compile(
    rf"(gene|probe|probeset|feature|transcript|protein|metabolite){_NUMBERED}|(gene)?symbol|id(ref)?|name"
)
GENE_NUMBER = re.compile(r"(gene|probe|transcript|feature)?(chr|chrom|start|end|strand|length|entrez\w*|id|gc\w*)")
PLACE = re.compile(r"chr|chrom|chromosome|seqnames?")
ROW_NUMBER = re.compile(r"|x|x1|index|row|unnamed0")
CORNER = re.compile(r"gene|probe|symbol|name|time(?!less)|feature|transcript|protein|sample|id|hour|unnamed|^[zc]t$|^$")
MAXQUANT = re.compile(r"lfqintensity|reporterintensity|ibaq|^(majority)?proteinids intensity")
MAXQUANT_MARKS = re.compile(r"reverse|(potential)?contaminant")
MAXQUANT_TALLY = re.compile(r"peptides|count|coverage")  # where a zero is a value

# These two are compared as they are written.
TOTALS = re.compile(r"totals?|grand total|sum|mean|average|median", re.IGNORECASE)
UNCOUNTED = re.compile(  # by HTSeq, STAR and featureCounts
    r"(X?__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+"
)


def is_called(name: str, *kinds: re.Pattern[str]) -> bool:
    return any(kind.fullmatch(folded(name)) for kind in kinds)


def is_corner(name: str) -> bool:
    """Whether it is the title of a column of names, and not one of them, as WBGene00000001 is."""
    return bool(CORNER.search(name := folded(name))) and not re.search(r"(?<!unnamed)\d$", name)


def describes_samples(name: str) -> bool:
    return is_called(name, TIME, INDIVIDUAL, GROUPING, TECHNICAL)


def position_of(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """Of the first wanted name that is there."""
    present = list(map(folded, names))
    return next((present.index(name) for name in wanted if name in present), None)


def find_column(names: Sequence[str], wanted: str, where: str, remedy: str = "") -> int:
    for same in (str, lambda name: name.strip().casefold(), folded):
        found = [at for at, name in enumerate(names) if same(name) == same(wanted)]
        if len(found) > 1:
            raise ValueError(f"More than one column of {where} is named {wanted!r}. Rename all but one.")
        if found:
            return found[0]
    raise ValueError(f"There is no column {wanted!r} in {where}. Its columns are: {listing(names, 15)}.{remedy}")
