"""Why a gene has, or lacks, an estimate."""

from enum import IntEnum


class Status(IntEnum):
    """The codes of ``Solution.status``. A result table shows their labels."""

    OK = 0
    TOO_MANY_STEPS = 1
    SADDLE = 2
    SINGULAR = 3
    RUNAWAY = 4
    NOT_FINITE = 5
    UNRESOLVED = 6
    NO_DATA = 7
    TOO_FEW_SAMPLES = 8
    TOO_FEW_TIMES = 9
    TOO_FEW_PEOPLE = 10
    CONSTANT = 11
    UNIDENTIFIED = 12
    EDGE = 13
    SIDE_LOBE = 14
    TOO_SHARP = 15

    @property
    def label(self) -> str:
        """The name in lower case, with spaces, as a result table shows it."""
        return self.name.lower().replace("_", " ")

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_IF_SCHEDULED = "If sampling was scheduled, use error_model='berkson' in fit, or 'integrated' in solve."
_MESSAGES = {
    Status.OK: "The corrected score is zero at a minimum of the corrected loss.",
    Status.TOO_MANY_STEPS: "The solver stopped short of a solution. Allow more steps, start closer, or "
    "change the optimiser's step size.",
    Status.SADDLE: "The corrected Hessian is indefinite, so this is no minimum. Try other start values or a "
    f"lower order. {_IF_SCHEDULED}",
    Status.SINGULAR: "The Hessian is singular: the data do not identify every parameter. Simplify the model.",
    Status.RUNAWAY: "The estimate grows without bound, as when counts are zero for most of the cycle or the "
    f"corrected loss has no minimum. Filter sparse genes, or lower the order. {_IF_SCHEDULED}",
    Status.NOT_FINITE: "The loss or a derivative is NaN or infinite. Check the data and start values, and, "
    "if a period was given, that the loss has it and is smooth enough for the order.",
    Status.UNRESOLVED: "The loss changes too sharply over the cycle for this order, or for its integral. Lower "
    "the order, use the whole series or float64, give a shorter period, or use a smoother loss.",
    Status.NO_DATA: "Every value is missing.",
    Status.TOO_FEW_SAMPLES: "The gene has no more values than the model has coefficients.",
    Status.TOO_FEW_TIMES: "The gene's values cover too few distinct times, or covariate values, for the model.",
    Status.TOO_FEW_PEOPLE: "The gene's values come from too few people for a test or a covariance.",
    Status.CONSTANT: "The gene does not vary, so it has no rhythm to fit.",
    Status.UNIDENTIFIED: "Other values of the parameters give nearly the same curve, as when a shape has no clear "
    "rhythm, or in a neural network. So they have no standard errors. Fix one, or take a simpler curve.",
    Status.EDGE: "The best period is an end of the scanned range, so the true one may lie beyond. Widen the range.",
    Status.SIDE_LOBE: "A drift, or a far stronger rhythm outside the scanned range, may have made the peak within it. "
    "Widen the range.",
    Status.TOO_SHARP: "The curve is sharper than this offset lets one see. Fix its sharpness, take a smoother curve, "
    "or give measured offsets.",
}
