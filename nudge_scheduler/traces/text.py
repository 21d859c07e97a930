"""Opens, decompresses and decodes a log file, within limits on its size."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO

from nudge_scheduler.errors import InputError

STDIN = "-"
MOST_BYTES, MOST_LINES = 1 << 30, 20_000_000
SHORTEN = "give a part of it, as with `zcat -f FILE | tail -n 1000000` and --trace -"

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")
_KANA_OR_KANJI = re.compile("[\u3040-\u30ff\u4e00-\u9fff]{2}")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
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
        with nullcontext(sys.stdin.buffer) if str(path) == STDIN else open(path, "rb") as file:
            raw = b"".join(_pieces(file))
        if raw.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(raw)) as unpacked:
                deque(_pieces(unpacked), maxlen=0)  # Check the size before keeping any data.
                unpacked.seek(0)
                raw = unpacked.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"its gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    for signature, what in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"is {what}")
    # Not splitlines(), which also breaks at characters that a logged header may hold.
    text = _decode(raw).replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    del raw
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MOST_LINES:
        raise InputError(f"has over {MOST_LINES:,} lines; {SHORTEN}")
    return uncoloured(text).split("\n")


def uncoloured(text: str) -> str:
    return _COLOUR.sub("", text) if "\x1b" in text else text


def _pieces(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    size = 0
    while piece := file.read(1 << 22):
        if (size := size + len(piece)) > MOST_BYTES:
            raise InputError(f"holds over {MOST_BYTES >> 30} GiB of text; {SHORTEN}")
        yield piece


def _decode(raw: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return raw.decode(encoding, "replace")
    start = raw[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if len(start) / 4 < high_bytes.count(0) > 0.9 * start.count(0):
            return raw.decode(encoding, "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Times and numbers are ASCII in every code page, so a wrong guess changes no result.
        with suppress(UnicodeDecodeError):
            if _KANA_OR_KANJI.search(japanese := raw.decode("cp932"), 0, 1 << 16):
                return japanese
        return raw.decode("cp1252", "replace")
