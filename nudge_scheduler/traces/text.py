"""From a file, however it was saved, to text. The one place that opens and decodes."""

import codecs
import gzip
import sys
import zlib
from pathlib import Path

from nudge_scheduler.errors import InputError

STDIN = "-"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it into --trace -",
    b"\xfd7zXZ": "compressed with xz; unpack it into --trace -",
    b"BZh9": "compressed with bzip2; unpack it into --trace -",
}


def read_lines(path: str | Path) -> list[str]:
    try:
        raw = sys.stdin.buffer.read() if str(path) == STDIN else Path(path).read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"its gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    for signature, what in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"is {what}")
    # Not splitlines(), which also breaks at characters that a logged header may hold.
    text = _decode(raw).replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    start = raw[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if len(start) / 4 < high_bytes.count(0) > 0.9 * start.count(0):
            return raw.decode(encoding, "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Times and numbers are ASCII in every code page, so a wrong guess changes no result.
        return raw.decode("cp1252", "replace")
