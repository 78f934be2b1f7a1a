"""Reading a file within limits on its size, and on what it becomes."""

import codecs
import gzip
import io
import json
import zlib
from pathlib import Path
from typing import Any

#: Bytes, after unpacking. The largest public grids take about a tenth of this.
SIZE_LIMIT = 256 * 2**20
#: Cells of a table, values of a document, or time steps times assets.
MOST_VALUES = 50_000_000
#: Packing and padding may make any file this many values, and so many more for each of its bytes.
_ALWAYS_ALLOWED = 2_000_000
_VALUES_A_BYTE = 4
#: Bytes. So many count as a value, whatever parts them.
_LONG_FIELD = 16


def check_total_size(path: Path, size: int) -> None:
    """Refuse a file that holds more bytes than the limit."""
    if size > SIZE_LIMIT:
        raise ValueError(
            f"{path} holds more than {SIZE_LIMIT >> 20} MB, which is the limit for one file."
        )


def check_values(path: Path, count: int) -> None:
    """Refuse a file that would become too many values, in all or for its size."""
    most = min(MOST_VALUES, _ALWAYS_ALLOWED + _VALUES_A_BYTE * path.stat().st_size)
    if count > most:
        remedy = "Split it" if most == MOST_VALUES else "Unpack it, or remove its stray cells"
        raise ValueError(
            f"{path.name} would become {count:,} cells or values, above the limit of {most:,} "
            f"for a file of its size. {remedy}."
        )


def check_text(path: Path, content: bytes) -> None:
    """Refuse a packed text that has too many lines or fields for its size."""
    check_values(path, sum(map(content.count, b"\n\r,")) + len(content) // _LONG_FIELD)


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    check_total_size(path, path.stat().st_size)
    if not packed:
        return path.read_bytes()
    content = io.BytesIO()
    try:
        with gzip.open(path) as source:
            while content.write(source.read(2**20)):
                check_total_size(path, content.tell())
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from error
    return content.getvalue()


def as_unicode(content: bytes) -> str | None:
    """Return the text of a file, unless it is in a code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:200]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None


def decoded(content: bytes) -> str:
    """Return the text of a file in which only names can be other than ASCII."""
    text = as_unicode(content) or content.decode("cp1252", "replace")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return a JSON object. A name that appears twice is an error, as one would be lost."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            seen: set[str] = set()
            twice = next(key for key, _ in pairs if key in seen or seen.add(key))  # type: ignore[func-returns-value]
            raise ValueError(f"the name {twice!r} appears twice")
        return found

    content = read_bytes(path)
    check_values(path, sum(map(content.count, (b",", b"[", b"{"))))
    try:
        document = json.loads(content, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON in UTF-8 or UTF-16: {error}") from error
    if not isinstance(document, dict):
        raise ValueError(f"{path} is not a case: its JSON is not an object.")
    return document
