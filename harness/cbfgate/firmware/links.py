"""What a compiler finds behind the symbolic links of a checkout. Git knows only their text."""

import os
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from cbfgate.base.errors import InputError

_MOST_FILES = 50_000
_NOT_SOURCE = (".git", "__pycache__")


def stays_within(tree: Path, name: str, listed: Collection[str]) -> bool:
    """Whether that link adds nothing to the `listed` files, so that its text says all."""
    link = tree / name
    if name == "build" or not (link.is_file() or link.is_dir()):
        return True  # PX4's output on another disk, or a link to nothing
    home, text = tree.resolve(), link.readlink()
    target = Path(os.path.normpath(home / name / ".." / text))
    if text.is_absolute() or target != link.resolve() or not target.is_relative_to(home):
        return False
    inner = target.relative_to(home).as_posix()
    return target in (home / name).parents or all(n in listed for n, _ in _walk(inner, target, ()))


def followed(name: str, path: Path) -> dict[str, Path]:
    """The regular files that `path` leads to, by their names under `name`."""
    above = tuple((path.parent.resolve() / path.name).parents)
    if path.resolve() in above:
        raise InputError(f"{path} is a link to a folder that holds it; remove the link")
    files = dict(islice(_walk(name, path, above), _MOST_FILES + 1))
    if len(files) > _MOST_FILES:
        raise InputError(
            f"{path} leads to more than {_MOST_FILES} files; remove the link if they are not source"
        )
    return files


def _walk(name: str, path: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    try:
        if path.is_file():
            yield name, path.resolve()
        elif path.is_dir() and (real := path.resolve()) not in above and not _holds_results(real):
            for child in sorted(real.iterdir()):
                if child.name not in _NOT_SOURCE:
                    yield from _walk(f"{name}/{child.name}", child, (*above, real))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _holds_results(folder: Path) -> bool:
    return (folder / "verdict.json").is_file() and (folder / "junit.xml").is_file()
