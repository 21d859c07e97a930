"""The interface that every log format implements, so that the rest of the reader is shared."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

Row = Sequence[str]
SAMPLE = 200
LONGEST_LINE = 16 * 1024  # Longer lines are not searched; servers reject such requests.


def plain(name: str) -> str:
    """Normalise a name, so that `Upstream Response-Time` equals `upstreamResponseTime`."""
    return re.sub(r"[\W_]", "", name.lower())


class Table(ABC):
    """A log seen as named columns of text, with what its format says about their meaning."""

    kind: str
    columns: list[str]
    server = ""  # The program that wrote the log, if the format shows that.
    decimal_mark: str | None = "."  # None where the file may follow a locale
    guesses: Sequence[str] = ()  # guesses that the user should hear of
    no_size_message = ""  # The error if no size column is found.
    misfit_reason = "it does not fit the format"  # Why `rows` yielded None.
    european = False  # whether a dot may well be a thousands mark
    row_noun = "line"  # What the numbers from `rows` count, for messages.
    aliases: Mapping[str, int] = {}
    units: Mapping[str, str] = {}  # The units that the format defines, by column name.
    size: int | None = None  # The size column, if the format defines one.
    unnamed_size: int | None = None  # A column that becomes the size if the user gives a unit.
    at_end = False  # Whether a timestamp with a neutral name marks the request's end.

    def resembles_a_request(self, number: int) -> bool:
        """Return whether a line that does not fit the format looks like a request anyway."""
        return False

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        """Yield each line's number and its cells in `columns`, or None if it does not fit."""

    def sample(self, column: int) -> list[str]:
        """Return the column's first non-empty values."""
        filled = (row[0] for _, row in self.rows([column]) if row and row[0].strip())
        return list(islice(filled, SAMPLE))

    def find(self, *names: str) -> int | None:
        """Return the index of the first of `names` that is a column, or None."""
        spelled = [plain(column) for column in self.columns]
        for name in names:
            if name in self.columns:
                return self.columns.index(name)
            if name in self.aliases:
                return self.aliases[name]
            if plain(name) in spelled:
                return spelled.index(plain(name))
        return None


def sample_lines(lines: Sequence[str], longest: int = LONGEST_LINE) -> list[str]:
    """Sample lines from the whole log, because it may begin with start-up messages."""
    further = lines[SAMPLE :: (len(lines) // 1000) | 1]
    return [line for line in (*lines[:SAMPLE], *further) if len(line) <= longest and line.strip()]
