"""Arrays and text, made small enough for a page. ``assets/unpack.js`` reads them.

A *part* is base64 of zlib of: the length of a JSON header, that header, and then the arrays. An array keeps the first
few bytes of each float64, with all first bytes together, then all second ones, since those compress far better so.
"""

import base64
import json
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Numbers(NamedTuple):
    values: np.ndarray
    size: int = 4  # the bytes that are kept: 3 hold about four digits, 4 hold six, and 8 all


Fields = Mapping[str, Numbers | list[str]]


def packed(fields: Fields) -> str:
    arrays = {name: field for name, field in fields.items() if isinstance(field, Numbers)}
    header = {
        "text": [[name, field] for name, field in fields.items() if name not in arrays],
        "arrays": [[name, field.values.size, field.size] for name, field in arrays.items()],
    }
    text = json.dumps(header, separators=(",", ":")).encode()
    whole = b"".join([len(text).to_bytes(4, "big"), text, *(_planes(*field) for field in arrays.values())])
    return deflated(whole)


def deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 2)).decode()


def _planes(values: np.ndarray, size: int) -> bytes:
    bits = np.where(np.isnan(values), np.nan, values).astype(np.float64).ravel().view(np.uint64)
    rounded = bits + np.uint64(2 ** (64 - 8 * size) // 2)
    return rounded.astype(">u8").view(np.uint8).reshape(-1, 8)[:, :size].T.tobytes()


class Parts(NamedTuple):
    parts: list[str]
    genes: int  # how many they hold

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))


def within(room: int, order: np.ndarray, step: int, fields_of: Callable[[np.ndarray], Fields]) -> Parts:
    """Pack ``step`` genes to a part, in this order, while there is room. The first part is always packed."""
    parts = list[str]()
    for start in range(0, len(order), step):
        part = packed(fields_of(order[start : start + step]))
        if (room := room - len(part)) < 0 and parts:
            break
        parts.append(part)
    return Parts(parts, min(len(parts) * step, len(order)))
