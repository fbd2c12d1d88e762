"""Which source a checkout holds, and which a build came from. Nothing here writes to either."""

import hashlib
import json
import os
import re
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config import releases
from cbfgate.config.options import FilterName
from cbfgate.filters import registry
from cbfgate.firmware import freshness, links, patch, seal
from cbfgate.firmware.build import Build

# A build of the tree reads these even if git ignores them. So it does a linked or cloned folder.
_SOURCE_FOLDERS = ("ROMFS", "boards", "cmake", "msg", "src", "srv")
_SOURCE = re.compile(
    r""".*\.(c|cc|cpp|h|hpp|cmake|msg|px4board|yaml) | .*/(CMakeLists\.txt|Kconfig)
    | (ROMFS/.*|boards/.*/init)/(rc[\w.]*|\d+_\w+(\.post)?)(?<!\.orig)""",
    re.VERBOSE,
)
OWN_SCENARIOS, OWN_PARAMETERS = "cbfgate-scenarios", "cbfgate-aircraft"
# These are kept from the compiler, so to accept a failure or edit a scenario changes no firmware.
_OF_THE_GATE = re.compile(
    rf"cbfgate-expectations-[^/]+\.toml|{OWN_SCENARIOS}/.+|{OWN_PARAMETERS}\.\w+"
)


def git(*arguments: str | Path, timeout_s: float = 120) -> str:
    env = {**os.environ, "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0"}
    for name in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"):  # a git hook sets them
        env.pop(name, None)
    try:
        done = subprocess.run(["git", *arguments], capture_output=True, env=env, timeout=timeout_s)
    except subprocess.TimeoutExpired:
        raise InputError(f"git: no answer within {timeout_s:g} s") from None
    except OSError as error:
        raise InputError(f"cannot run git: {error}") from None
    if done.returncode:
        raise InputError(f"git: {os.fsdecode(done.stderr).strip()}")
    return os.fsdecode(done.stdout)


def listed(tree: Path) -> set[str]:
    """What git tracks, new files that it does not ignore, and source that it does."""
    command = ("-C", tree, "ls-files", "-z", "--others", "--exclude-standard")
    names = git(*command, "--cached").split("\0")
    if (tree / "src/modules").is_dir():  # PX4 itself: its submodules are built in place
        ignored = git(*command, "--ignored", "--", *_SOURCE_FOLDERS).split("\0")
        names += [n for n in ignored if n and (_SOURCE.fullmatch(n) or (tree / n).is_dir())]
    return {name.rstrip("/") for name in names if name and not _OF_THE_GATE.fullmatch(name)}


def pinned_submodules(tree: Path) -> dict[str, str]:
    """The commit of each submodule, by path."""
    staged = git("-C", tree, "ls-files", "-z", "--stage")
    return {name: c for c, name in re.findall(r"(?:^|\0)160000 (\w+) \d\t([^\0]+)", staged)}


def require_checkout(tree: Path) -> None:
    if not (tree / "CMakeLists.txt").is_file() or not (tree / ".git").exists():
        raise InputError(f"{tree} is not a git checkout of PX4")


def entries(tree: Path, follows: Callable[[str], bool] = lambda _: False) -> dict[str, Path]:
    """What git lists, with each link replaced by the files behind it. A link stays one only if it
    leads to nothing but listed files, and `follows` does not ask for it."""
    names = listed(tree)
    found = {name: tree / name for name in sorted(names)}
    for name in [name for name, path in found.items() if path.is_symlink()]:
        if name not in found:
            continue
        if found[name].is_dir():  # git still lists the files of a folder that a link has replaced
            found = {n: path for n, path in found.items() if not n.startswith(f"{name}/")}
        if (follows(name) and found[name].exists()) or not links.stays_within(tree, name, names):
            found |= links.followed(name, found.pop(name))
    return found


def working_files(tree: Path) -> list[Path]:
    """Every file and link of the checkout, in its submodules too."""
    return [path for path in _all_paths(tree) if path.is_symlink() or path.is_file()]


def _all_paths(tree: Path) -> list[Path]:
    """Links, the files behind them, and what git lists though it is gone."""
    paths = sorted({tree / name for name in listed(tree)} | {*entries(tree).values()})
    for folder in [path for path in paths if not path.is_symlink() and path.is_dir()]:
        is_checkout = (folder / ".git").exists()
        paths += _all_paths(folder) if is_checkout else links.followed("", folder).values()
    return paths


def file_bytes(path: Path) -> bytes:
    try:
        return os.fsencode(path.readlink()) if path.is_symlink() else path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _changes(tree: Path) -> list[str]:
    flags = ("--porcelain", "--untracked-files=normal", "--ignore-submodules=none")
    return git("-C", tree, "status", *flags).splitlines()


def _is_just_its_commit(tree: Path) -> bool:
    """Whether the checkout holds exactly its commit. `git status` alone sees neither behind a link,
    nor a file that it was told to take as unchanged."""
    index = git("-C", tree, "ls-files", "-z", "-v", "--stage")
    rows = re.findall(r"(?:^|\0)(\S) (\d+) \w+ \d\t([^\0]+)", index)
    names = {name for _, _, name in rows}
    for flag, mode, name in (row for row in rows if row[:2] != ("H", "100644")):
        path = tree / name
        if flag != "H" and (flag != "S" or path.exists()) and not _is_as_indexed(tree, name):
            return False
        if path.is_symlink() and not links.stays_within(tree, name, names):
            return False
        if mode == "160000" and path.is_dir():
            is_checkout = (path / ".git").exists()
            if not _is_just_its_commit(path) if is_checkout else links.followed(name, path):
                return False
    return not _changes(tree)


def _is_as_indexed(tree: Path, name: str) -> bool:
    if not (tree / name).is_file():
        return False
    return git("-C", tree, "hash-object", "--", name) == git("-C", tree, "rev-parse", f":{name}")


def _contents(tree: Path, overlay: Mapping[str, bytes | None]) -> Iterator[tuple[str, bytes]]:
    """The name and content of each source file, with `overlay` laid over them. A clean submodule
    counts as its commit, so that checking one out changes nothing."""
    pinned, found = pinned_submodules(tree), entries(tree, _is_patched)
    for name in sorted(found.keys() | overlay.keys()):
        path = found.get(name, tree / name)
        if name in overlay:
            content = overlay[name]
        elif path.is_symlink() or path.is_file():
            content = file_bytes(path)
        elif (path / ".git").exists():
            head = git("-C", path, "rev-parse", "HEAD").strip()
            content = (head + ("" if _is_just_its_commit(path) else _digest(path, {}))).encode()
        elif name in pinned:  # files that were copied into its place are compiled all the same
            yield from ((n, file_bytes(p)) for n, p in links.followed(name, path).items())
            content = pinned[name].encode()
        else:
            content = None
        if content is not None:
            yield name, content


def _is_patched(name: str) -> bool:
    return patch.may_read(name) or patch.OUR_FOLDER.startswith(f"{name}/")


def _digest(tree: Path, overlay: Mapping[str, bytes | None]) -> str:
    digest = hashlib.sha256()
    for name, content in _contents(tree, overlay):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()


def describe_tree(
    tree: Path, to_apply: FilterName | None = None, must_take_patch: bool = True
) -> dict[str, Any]:
    """The tree's commit, version, patch and source hash, as they will be with `to_apply` patched
    in. The timing patch compiles to nothing on a board, so `source_sha256` ignores it."""
    require_checkout(tree)
    applied, overlay = patch.applied(tree), {}
    if to_apply or not applied:
        # A tree that takes no patch is described as it is.
        with suppress(*[] if to_apply and must_take_patch else [InputError]):
            overlay = patch.changes(tree, to_apply or registry.AUTHORS.name)
    return {
        "commit": git("-C", tree, "rev-parse", "HEAD").strip(),
        "version": _version(tree),
        "uncommitted_changes": _changes(tree),
        "patch": to_apply or applied,
        "source_sha256": _digest(tree, overlay),
    }


def _version(tree: Path) -> str:
    """The tree's PX4 version, from its tag. PX4's build refuses one below 1.9, so without a later
    tag the modules tell the release."""
    tag = git("-C", tree, "describe", "--always", "--tags", "--abbrev=0", "--match=v[0-9]*").strip()
    found = re.match(r"v(\d+)\.(\d+)\.\d", tag)
    if found and (int(found[1]), int(found[2])) >= (1, 9):
        return tag
    return f"{releases.of_tree(tree).name}.0"


def describe_build(build: Build) -> dict[str, Any]:
    """The binary's hash, and the source that it was compiled from, as far as that is known."""
    recorded, binary = build.folder / "firmware.json", describe_binary(build.binary)
    try:
        description = _recorded(recorded, binary) if recorded.exists() else _source_of(build)
    except (InputError, ValueError) as error:
        description = {"source_unknown": str(error)}
    description.pop("coverage", None)  # the verdict holds it apart
    return binary | description


def describe_binary(binary: Path) -> dict[str, str]:
    compiler = {"compiler": name} if (name := compiler_of(binary)) else {}
    return compiler | {"binary_sha256": hashlib.sha256(binary.read_bytes()).hexdigest()}


def _recorded(path: Path, binary: Mapping[str, str]) -> dict[str, Any]:
    """The description that `cbfgate build` wrote. Refuses a build that has changed since."""
    description = json.loads(read_text(path))
    if not isinstance(description, dict) or "built_commit" not in description:
        raise InputError(
            f"{path.parent} is from an earlier cbfgate, whose builds could miss a change to the "
            "source; build again"
        )
    is_another = description.get("binary_sha256") not in (None, binary["binary_sha256"])
    if is_another or (seal.is_sealed(path.parent) and not seal.is_intact(path.parent)):
        raise InputError(f"{path.parent} has changed since it was built; build again")
    return description


def compiler_of(binary: Path) -> str | None:
    """The compiler that built an ELF file. The last one named there counts, since the C library's
    start-up code comes first and names its own."""
    from elftools.common.exceptions import ELFError
    from elftools.elf.elffile import ELFFile

    try:
        with binary.open("rb") as file:
            section = ELFFile(file).get_section_by_name(".comment")
            notes = section.data().decode(errors="replace").split("\0") if section else []
    except (OSError, ELFError):
        return None
    named = [note for note in notes if "clang" in note] or [n for n in notes if "GCC" in n]
    return " ".join(named[-1].split()) if named else None


def _source_of(build: Build) -> dict[str, Any]:
    home = re.search(
        r"^CMAKE_HOME_DIRECTORY:\w+=(.*)", read_text(build.folder / "CMakeCache.txt"), re.M
    )
    tree = Path(home[1] if home else build.folder).resolve()
    description = describe_tree(tree)
    freshness.require_unchanged(build, tree, _all_paths(tree))
    return description
