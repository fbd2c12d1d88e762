"""The file in a flight's folder that tells the terminal what the flight is doing."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfgate.base.cache import Show, to_stderr

PROGRESS_FILE = "progress"


@contextmanager
def loading_into(folder: Path) -> Iterator[Show]:
    """Shows the steps of a long load, which comes before the flight's own progress."""
    shown = []

    def show(line: str) -> None:
        to_stderr(line)
        shown.append(line)
        with suppress(OSError):
            folder.mkdir(exist_ok=True)  # in a run that has begun, and not ahead of one
            (folder / PROGRESS_FILE).write_text(line, encoding="utf-8", errors="replace")

    try:
        yield show
    finally:
        if shown:
            (folder / PROGRESS_FILE).unlink(missing_ok=True)
