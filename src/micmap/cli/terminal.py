"""What the commands print. Users' text is never read as markup."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from micmap.records import Progress, no_progress

NO_GEOMETRY = 3  # The exit status when nothing could be placed.


def complain(message: str) -> None:
    """One line on standard error."""
    print("micmap:", " ".join(message.splitlines()), file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        complain(f"warning: {message}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is a name, set left; the others are set right."""
    from rich.cells import cell_len

    lines = [header, *rows]
    widths = [max(cell_len(line[k]) for line in lines) for k in range(len(header))]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        others = [gap + cell for gap, cell in zip(gaps[1:], line[1:], strict=True)]
        print("  ".join([line[0] + gaps[0], *others]).rstrip())


def number(value: float, decimals: int) -> str:
    """A table cell; a dash where the value is unknown."""
    return "-" if value != value else f"{value:z.{decimals}f}"


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on standard error that vanishes when done; nothing unless that is a terminal."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import console, progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task("Starting")
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )
