"""The sample sheet that travels with a study's times, so that a fit can look for what its model leaves out."""

import pandas as pd

SHEET = "jaxcs_sheet"  # the key, in the attrs of a Series


class Attached(str):
    """pandas copies attrs at each step, and saves them as JSON. To both, this is only the name of the file."""

    cells: pd.DataFrame

    def __new__(cls, name: str, cells: pd.DataFrame) -> "Attached":
        self = super().__new__(cls, name)
        self.cells = cells
        return self

    def __deepcopy__(self, _: object) -> "Attached":
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)
