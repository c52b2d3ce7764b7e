"""Draw files that invite a misreading, read and fit them, and count what comes of each kind.

The faults that are drawn are strong ones: technical replicates have a sixth of the noise between animals, and pooled
groups differ by five SDs.
"""

import tempfile
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from experiments import common
from tests.files import kinds


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--draws", type=common.positive, default=200, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    counts, odd = {}, []
    with tempfile.TemporaryDirectory() as folder:
        for number, kind in enumerate([*kinds.OF_READING, *kinds.OF_SAMPLES]):
            rng = np.random.default_rng([given.seed, number])
            found = [kinds.outcome(kind(rng), Path(folder), fitted=True) for _ in range(int(given.draws))]
            counts[kind.__name__] = Counter(outcome for outcome, _ in found)
            odd += [(kind.__name__, *one) for one in found if one[0] not in ("right", "warned", "refused")]
            jax.clear_caches()
    table = pd.DataFrame(counts).T.fillna(0).astype(int)
    common.save(table.rename_axis("kind").reset_index(), given.out, "layouts.csv")
    pd.DataFrame(odd, columns=["kind", "outcome", "said"]).to_csv(given.out / "layouts-odd.csv", index=False)


if __name__ == "__main__":
    common.run(main)
