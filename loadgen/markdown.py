"""Prints Markdown tables one row at a time, for pasting into the docs."""

from collections.abc import Iterable


def print_row(*cells: object, ratios: Iterable[float] = ()) -> None:
    cells += tuple(f"{ratio:.2f}" for ratio in ratios)
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_headings(*cells: str) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))
