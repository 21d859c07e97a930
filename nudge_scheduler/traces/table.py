"""What every format is reduced to: named columns of text."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

Row = Sequence[str]
SAMPLE = 200
LONGEST_LINE = 16 * 1024  # to search with a pattern; servers refuse longer requests


def plain(name: str) -> str:
    """One spelling for `Upstream Response-Time`, `upstreamResponseTime` and the like."""
    return re.sub(r"[\W_]", "", name.lower())


class Table(ABC):
    kind: str
    columns: list[str]
    decimal_mark: str | None = "."  # None where the file may follow a locale
    doubts: Sequence[str] = ()  # guesses that the user should hear of
    lacking = ""  # what to say if no column is evidently the size
    misfit = "it does not fit the format"  # what to say of a line that `rows` gives None for
    european = False  # whether a dot may well be a thousands mark
    counts = "line"  # what `rows` numbers
    aliases: Mapping[str, int] = {}
    units: Mapping[str, str] = {}  # that the format fixes
    size: int | None = None  # the column, where the format fixes it
    unnamed_size: int | None = None  # one that can only be the size, once it has a unit
    at_end = False  # whether a time whose name does not say marks the end

    def resembles_a_request(self, number: int) -> bool:
        """Of a line that does not fit."""
        return False

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        """Each line's number and these cells; None for a line that does not fit the format."""

    def sample(self, column: int) -> list[str]:
        """Its first values, wherever among other lines they begin."""
        return list(
            islice((row[0] for _, row in self.rows([column]) if row and row[0].strip()), SAMPLE)
        )

    def find(self, *names: str) -> int | None:
        """The first of these that is a column."""
        spelled = [plain(column) for column in self.columns]
        for name in names:
            if name in self.columns:
                return self.columns.index(name)
            if name in self.aliases:
                return self.aliases[name]
            if plain(name) in spelled:
                return spelled.index(plain(name))
        return None


def some_lines(lines: Sequence[str], longest: int = LONGEST_LINE) -> list[str]:
    """From further on too: a server's log may open with other news than requests."""
    further = lines[SAMPLE :: (len(lines) // 1000) | 1]
    return [line for line in (*lines[:SAMPLE], *further) if len(line) <= longest and line.strip()]
