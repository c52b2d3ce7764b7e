"""Damage small studies at random, and read them in a process whose memory and time are capped.

Anything but a study, or a clear error that names the file, is a fault. So is a crash or a wait.

By default it runs for ten minutes, with caps of 2 GB and 10 s, and keeps each file that shows a fault.
"""

import gzip
import io
import multiprocessing
import re
import resource
import tempfile
import time
import traceback
import warnings
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import jaxcs
from experiments import common
from tests.files import kinds, spellings

_MOST_SECONDS, _SECONDS_TO_START, _MOST_BYTES = 10, 120, 2**31
_BINARY = (b"PAR1", b"\x89HDF", b"PK\x03\x04")
_PIECES = [
    *(b"", b" ", b",", b"\t", b";", b'"', b"\n", b"\r", b"\0", b"\xff", b"#", b"!", b"^", b"-", b".", b":", b"+", b"="),
    *(b"NA", b"inf", b"1e999", b"9" * 30, b"0", b"1", b"0830", b"25:61", b"2024-13-01", b"0001-01-01 00:00", b"Day 1"),
    *(b"gene", b"time", b"sample", b"value", b"id", b"date", b"group", b"variable", b"Total", b"ZT4", "²٣".encode()),
]
_OPTIONS: dict[str, list[Any]] = {
    "layout": ["wide", "transposed", "long"],
    "header_row": [1, 2, 3],
    "gene_column": ["gene", "1", "2", "time"],
    "value_column": ["*", "value", "2", "s*", "time"],
    "time": ["date+time", "gene", "sample", "title", "group"],
    "time_unit": ["hours", "minutes", "days", "hhmm", "hhmmss", "unix"],
    "time_zone": ["Asia/Tokyo"],
    "period": [12.4, 1440, 8766],
    "where": [{"group": "WT"}, {"time": 6}],
    "decimal": [".", ","],
}


def _originals(rng: np.random.Generator, folder: str) -> list[tuple[bytes, bytes | None]]:
    truth, spelling = spellings.Truth.random(rng), rng.choice(list(spellings.TIMES))
    pairs = list(spellings.files(truth, spelling, rng.choice(list(spellings.DIALECTS))).values())
    cases = [path.read_bytes() for path in sorted(Path(spellings.__file__).parents[1].glob("cases/*"))]
    pairs += [(cases[a], cases[b] if b % 2 else None) for a, b in rng.integers(len(cases), size=(12, 2))]
    pairs += [(draw.content, draw.sheet) for draw in (kind(rng) for kind in kinds.OF_READING)]
    frame = pd.DataFrame(truth.values[:, :8], truth.genes, [f"ZT{3 * at}" for at in range(8)])
    for write in (frame.to_excel, frame.to_parquet):
        write(stream := io.BytesIO())
        pairs += [(stream.getvalue(), None)] * 4
    obs = pd.DataFrame({"time": np.arange(16) * 3.0, "group": pd.Categorical(list("ab") * 8)}, list("abcdefghijklmnop"))
    for store in (np.array, sparse.csr_matrix, sparse.csc_matrix):
        anndata.AnnData(store(rng.poisson(2.0, (16, 5)) * 1.0), obs).write_h5ad(path := Path(folder, "sound.h5ad"))
        with h5py.File(path, "r+") as file:
            if store is not np.array and rng.random() < 0.5:
                part = file["X"][rng.choice(["indices", "indptr"])]
                part[rng.integers(len(part))] = rng.choice([-1, 0, 5, 17, 2**30])
        pairs += [(path.read_bytes(), None)] * 2
    return pairs


def _with_other_bytes(content: bytes, rng: np.random.Generator) -> bytes:
    """Binary formats hold offsets, so their length stays, unless they are cut short."""
    data = np.frombuffer(content, np.uint8).copy()
    near = rng.choice(np.flatnonzero(data), rng.integers(4))  # much of an HDF5 file is spare room
    data[(near + rng.integers(3, size=len(near))) % len(data)] = rng.choice([0, 1, 127, 255, rng.integers(256)])
    return data[: rng.integers(len(data)) if rng.random() < 0.05 else None].tobytes()


def _damaged(content: bytes, rng: np.random.Generator) -> bytes:
    if content.startswith(_BINARY):
        return _with_other_bytes(content, rng)
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") and rng.random() < 0.9 else content
    for _ in range(rng.integers(4)):
        parts = re.split(rb"(\n)" if rng.random() < 0.3 else rb"([\n,;\t])", content)
        at, other = (len(parts) * rng.random(2) ** 3).astype(int)  # mostly near the header
        piece = _PIECES[rng.integers(len(_PIECES))]
        changes = [[piece], [parts[at], piece], [parts[other]], [parts[at]] * 2, []]
        parts[at : None if rng.random() < 0.1 else at + 1] = changes[rng.integers(len(changes))]
        content = b"".join(parts)
    return content


def _outcome(matrix: Path, sheet: Path | None, options: dict[str, Any]) -> str:
    study = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", jaxcs.JaxcsWarning)
            study = jaxcs.read_study(matrix, sheet, **options)
            if not isinstance(study.expression, pd.DataFrame):  # its values are still on disk. A scan compiles nothing
                jaxcs.scan_periods(study.expression, study.time, offset=None)
        shape = study.expression.shape[:: 1 if isinstance(study.expression, pd.DataFrame) else -1]
        whole = shape == (len(study.annotation), len(study.time)) and all(shape)
        outcome = "read" if whole and len(study.samples) == len(study.time) else "FAULT: parts of different sizes"
    except Exception as failure:
        frames = traceback.extract_tb(failure.__traceback__)
        ours = [frame for frame in frames if Path(frame.filename).is_relative_to(Path(jaxcs.__file__).parent)][-1]
        clear = (
            type(failure) is ValueError and ours is frames[-1] and ours.line.startswith("raise") and " " in str(failure)
        )
        outcome = "refused" if clear else f"FAULT: {type(failure).__name__} at {Path(ours.filename).name}:{ours.lineno}"
        if clear and study is None and not re.search(f"{matrix.name}|sheet.dat", str(failure)):
            outcome = f"FAULT: no file is named at {Path(ours.filename).name}:{ours.lineno}"
    return outcome


def _serve(jobs: Connection) -> None:
    jaxcs.scan_periods(np.arange(16.0) % 5, np.arange(16) * 3.0, offset=None)  # its imports are no wait
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    jobs.send("ready")
    while job := jobs.recv():
        jobs.send(_outcome(*job))


class _Reader:
    """A process that reads files, and is started again if one ends it."""

    def __init__(self) -> None:
        self.jobs, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()
        if not self.jobs.poll(_SECONDS_TO_START) or self.jobs.recv() != "ready":
            raise ValueError("The reading process did not start.")

    def outcome(self, *job: object) -> str:
        self.jobs.send(job)
        try:
            if self.jobs.poll(_MOST_SECONDS):
                return str(self.jobs.recv())
            fault = "FAULT: wait"
        except (EOFError, ConnectionError):
            fault = "FAULT: crash"
        self.process.kill()
        self.__init__()
        return fault


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=common.positive, default=600)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    reader = _Reader()
    rng, outcomes, end = np.random.default_rng(given.seed), Counter[str](), time.monotonic() + given.seconds
    with tempfile.TemporaryDirectory() as folder:
        matrix, sheet = Path(folder, "matrix.dat"), Path(folder, "sheet.dat")
        while time.monotonic() < end:
            for content, about in _originals(rng, folder):
                matrix.write_bytes(_damaged(content, rng))
                sheet.write_bytes(_damaged(about, rng) if about and rng.random() < 0.5 else about or b"")
                options = {name: of[rng.integers(len(of))] for name, of in _OPTIONS.items() if rng.random() < 0.06}
                outcomes[outcome := reader.outcome(matrix, sheet if about else None, options)] += 1
                if outcome.startswith("FAULT") and outcomes[outcome] == 1:
                    (kept := given.out / re.sub(r"\W+", "-", outcome)).mkdir(parents=True, exist_ok=True)
                    for path in (matrix, sheet):
                        (kept / path.name).write_bytes(path.read_bytes())
                    (kept / "options").write_text(repr(options))
    reader.process.kill()
    common.save(pd.DataFrame(sorted(outcomes.items()), columns=["outcome", "files"]), given.out, "fuzz.csv")
    if outcomes.keys() - {"read", "refused"}:
        raise ValueError(f"Some files met a fault. One of each kind is in {given.out}.")


if __name__ == "__main__":
    common.run(main)
