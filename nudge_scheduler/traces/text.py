"""Opens, decompresses and decodes a log file, within limits on its size."""

import io
import json
import math
import re
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO

from charset_normalizer import from_bytes
from xopen import xopen

from nudge_scheduler.errors import InputError

STDIN = "-"
MOST_BYTES, MOST_LINES = 1 << 30, 20_000_000
SHORTEN = "give a part of it, as with `zcat -f FILE | tail -n 1000000` and --trace -"

_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")
# Times and numbers are ASCII in each of these, so a wrong guess changes only names. Latin-1 fits
# any bytes.
_CODE_PAGES = ["utf_8", "cp1252", "cp932", "latin_1"]
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
}


def read_lines(path: str | Path) -> list[str]:
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == STDIN else open(path, "rb") as file:
            raw = b"".join(_pieces(file))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    raw = _unpacked(raw)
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


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    size = 0
    while piece := file.read(1 << 22):
        if (size := size + len(piece)) > MOST_BYTES:
            raise InputError(f"holds over {MOST_BYTES >> 30} GiB of text; {SHORTEN}")
        yield piece


def _unpacked(raw: bytes) -> bytes:
    """Undo gzip, bzip2, xz or zstd. The contents decide, because a file's name may be wrong."""
    try:
        # Check the size before keeping any data.
        deque(_pieces(xopen(io.BytesIO(raw), "rb", threads=0)), maxlen=0)
        return xopen(io.BytesIO(raw), "rb", threads=0).read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has errors of its own, with no common base.
        raise InputError(f"its compressed data is damaged or cut short ({error})") from None


def _decode(raw: bytes) -> str:
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Only now is it guessed, because a guess takes valid UTF-8 with colour codes for cp1252.
        return str(from_bytes(raw, threshold=math.inf, cp_isolation=_CODE_PAGES).best())
