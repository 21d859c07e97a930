"""What every format is reduced to: named columns of text."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice

Row = Sequence[str]
SAMPLE = 200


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

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        """Each line's number and these cells; None for a line that does not fit the format."""

    def sample(self, column: int) -> list[str]:
        return [row[0] for _, row in islice(self.rows([column]), SAMPLE) if row and row[0].strip()]

    def find(self, *names: str) -> int | None:
        """The first of these that is a column."""
        spelled = [plain(column) for column in self.columns]
        for name in names:
            if name in self.columns:
                return self.columns.index(name)
            if plain(name) in spelled:
                return spelled.index(plain(name))
        return None


def first_lines(lines: Sequence[str]) -> list[str]:
    return list(islice(filter(str.strip, lines), SAMPLE))
