"""The command that flies a flight again."""

from pathlib import Path

from cbfgate.config.options import Options


def repeating(options: Options, out: Path, *arguments: str) -> str:
    """The command that repeats a flight. It writes to another folder than the run's own, `out`."""
    taken = out.resolve().name == "results-repeat"
    return f"{options.command(*arguments)} --out results-repeat{'-2' if taken else ''}"
