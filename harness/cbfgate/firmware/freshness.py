"""Whether a build that cbfgate did not make is still what its tree would build.

Nothing records what went into it, so the file system's times must show that nothing has changed.
"""

import subprocess
from collections.abc import Collection, Iterable
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.firmware.build import Build

# PX4's own `make` follows a change to these. After any other, it may keep what is out of date.
_FOLLOWED_BY_MAKE = (".c", ".cpp", ".h", ".hpp", ".md")
_SAME_MOMENT_NS = 10_000_000  # one tick of the clock that stamps files


def require_unchanged(build: Build, tree: Path, paths: Collection[Path]) -> None:
    """Refuses a build whose source may have changed since. `paths` are all that git lists, whether
    there or not, and the files behind links."""
    built_ns = build.binary.stat().st_mtime_ns
    written_once = build.folder.glob("*/cmake_install.cmake")  # when CMake first ran
    configured_ns = min([built_ns, *(path.stat().st_mtime_ns for path in written_once)])
    afresh = f"delete {build.folder} and build again, or use `cbfgate build`"
    folders = {tree}
    for path in sorted(paths):
        folders |= {folder for folder in path.parents if folder.is_relative_to(tree)}
        if not (path.is_symlink() or path.exists()):
            if _changed_ns(next(p for p in path.parents if p.exists())) > built_ns:
                raise InputError(f"{path} may have been deleted after the build; {afresh}")
        elif path.is_symlink() or path.is_file():
            if max(map(_changed_ns, [path, *_links_on_the_way(path)])) > built_ns:
                raise InputError(f"{path} is newer than {build.binary}; {afresh}")
            if _changed_ns(path) > configured_ns and path.suffix not in _FOLLOWED_BY_MAKE:
                raise InputError(f"{path} is newer than the build's configuration; {afresh}")
    for folder in sorted(folders | set(_linked_folders(paths))):
        is_later = folder.is_dir() and _changed_ns(folder) > built_ns
        if is_later and not _gained_a_folder_for_output(folder, folders):
            raise InputError(
                f"{folder} is newer than {build.binary}: a file left it or was moved; {afresh}"
            )


def _links_on_the_way(link: Path) -> Iterable[Path]:
    """The further symbolic links between this link and its file. Any of them could have been turned
    to an older file."""
    if link.is_symlink() and link.exists():  # and so there is no loop
        target = link.parent / link.readlink()
        for step in (path for path in (target, *target.parents) if path.is_symlink()):
            yield step
            if step not in link.parents:
                yield from _links_on_the_way(step)


def _linked_folders(paths: Iterable[Path]) -> Iterable[Path]:
    for link in (path for path in paths if path.is_symlink() and path.name != "build"):
        if link.is_dir():
            inside = (path for path in link.resolve().glob("**/") if path.is_dir())
            yield from (path for path in inside if not {".git", "__pycache__"} & {*path.parts})


def _changed_ns(path: Path) -> int:
    """When the file last changed. Moving or unpacking keeps the modification time, so the status
    time counts too."""
    status = path.lstat()
    return max(status.st_mtime_ns, status.st_ctime_ns)


def _gained_a_folder_for_output(folder: Path, with_source: Collection[Path]) -> bool:
    """Whether the folder's last change was the making of results/, __pycache__/ or the like."""
    others = [path for path in folder.iterdir() if path.is_dir() and path not in with_source]
    # Python cannot ask when a file was made.
    asked = subprocess.run(["stat", "--format=%.9W", "--", *others], capture_output=True)
    digits = (word.replace(b".", b"").replace(b",", b"") for word in asked.stdout.split())
    made_ns = [int(word) for word in digits if word.isdigit()]
    return any(0 <= _changed_ns(folder) - ns <= _SAME_MOMENT_NS for ns in made_ns)
