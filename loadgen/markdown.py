"""Prints Markdown tables one row at a time, for pasting into the docs."""


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_headings(*cells: str) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))
