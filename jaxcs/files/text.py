"""From a file's bytes to its text in UTF-8."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from jaxcs.support import limits
from jaxcs.support.messages import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_READ_BYTES = 2**24
_KEPT_UNCHECKED_BYTES = 2**27


def check_unpacked_size(path: Path, size: int) -> None:
    allowed = max(limits.ALWAYS_UNPACKED_BYTES, limits.MAX_PACKING_RATIO * path.stat().st_size)
    if size > min(allowed, limits.MAX_UNPACKED_BYTES):
        raise ValueError(
            f"{path.name} unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB, or "
            f"{limits.MAX_PACKING_RATIO} times its own size. If it is sound, unpack it yourself, or use h5ad."
        )


def read_text(path: Path, encoding: str | None) -> bytes:
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        check_unpacked_size(path, _stated_size(data))
        data = _unpacked(path, data)
    text = data
    if encoding or not data.isascii() or b"\0" in data:
        text = _decoded(path, data, encoding).lstrip("\ufeff").encode(errors="replace")
    if b"\0" in text or data.startswith((b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")):
        raise ValueError(f"{path.name} is not a text table. Save it as CSV, TSV, xlsx, Parquet or h5ad.")
    return text.rstrip(b"\x1a")


def _stated_size(data: bytes) -> int:
    """What a gzip file claims, which allows a quick refusal. A claim that deflate cannot meet is damage."""
    size = int.from_bytes(data[-4:], "little")
    return size if limits.MAX_PACKING_RATIO * len(data) < size < 1032 * len(data) else 0


def _unpacked(path: Path, packed: bytes) -> bytes:
    """A large file is first unpacked only to be measured, so that one past the limit never fills the memory."""
    parts, size = list[bytes](), 0
    try:
        with gzip.open(io.BytesIO(packed)) as stream:
            while part := stream.read(_READ_BYTES):
                check_unpacked_size(path, size := size + len(part))
                parts = [*parts, part] if size <= _KEPT_UNCHECKED_BYTES else []
            if size <= _KEPT_UNCHECKED_BYTES:
                return b"".join(parts)
            stream.seek(0)
            return stream.read(size)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise ValueError(f"{path.name} is a damaged or incomplete gzip file. Copy or download it again.") from None


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    known = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if not known and head.count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(known or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r} for {path.name}. Use a name such as cp1252.") from None
    except UnicodeDecodeError as failure:
        if known or encoding:
            raise ValueError(f"{path.name} is not valid {known or encoding}. Save it again as UTF-8.") from None
        line = data.count(b"\n", 0, failure.start) + 1
    if b"\0" not in data:
        warn(
            f"{path.name} is not UTF-8 (line {line}), so it was read as Windows-1252. If names look wrong, give "
            "its code page with --encoding."
        )
    return data.decode("cp1252", errors="replace")
