"""The files that are to be compiled: the user's, their repairs, and our patch. The user's tree is
only read, and all that can be refused is refused here, before a compiler is needed."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from cbfgate.base import cache
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import read_bytes
from cbfgate.config import releases
from cbfgate.config.options import FilterName
from cbfgate.config.settings import BuildSettings, SubmodulePin, load_settings
from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.base import Filter
from cbfgate.firmware import dialect, origin, patch, sitl, source
from cbfgate.firmware._yaml_parameters import refuse_c_files
from cbfgate.firmware.fork_changes import FORK_KEY, changed_lines
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.source import git
from cbfgate.firmware.target import Target

Files = dict[str, Path | bytes]
Needs = Callable[[str], bool]  # whether a build needs the submodule at that path
DESCRIPTION_FILE = "firmware.json"
_READ_BY_US = ("boards/", "msg/", "src/modules/mavlink/", "src/modules/mc_pos_control/")


@dataclass
class Staged:
    files: Files  # by path within the tree
    description: dict[str, Any] = field(default_factory=dict)  # as the verdict records it

    @classmethod
    def load(cls, folder: Path) -> "Staged":
        """From a folder that holds `exported`."""
        paths = sorted(path for path in folder.rglob("*") if path.is_symlink() or path.is_file())
        files: Files = {str(path.relative_to(folder)): path for path in paths}
        del files[DESCRIPTION_FILE]
        return cls(files, json.loads(read_bytes(folder / DESCRIPTION_FILE)))

    def exported(self) -> Files:
        return self.files | {DESCRIPTION_FILE: json.dumps(self.description).encode()}

    def read(self, name: str) -> bytes | None:
        content = self.files.get(name)
        return source.file_bytes(content) if isinstance(content, Path) else content


def stage(
    named: Origin,
    filter_name: FilterName | None,
    settings: BuildSettings,
    show: Show,
    board: str | None = None,
) -> Staged:
    """For SITL, or for the board of that name."""
    tree = named.checkout(show)
    source.require_checkout(tree)
    settings = repairs_for(tree, settings)
    target = target_of(tree, board, settings) if board else None
    if target:
        target.require_buildable()
    needs = target.needs_submodule if target else sitl.needs_submodule
    pins = {_submodule_named(tree, key): pin for key, pin in settings.submodules.items()}
    pins = {name: pin for name, pin in pins.items() if needs(name)}
    releases.require_supported(release := releases.of_tree(tree), tree)
    flown, filter_name = (
        filter_name and registry.named(filter_name),
        patch.wanted(tree, filter_name),
    )
    if filter_name and not settings.patches:  # which could bring the filter
        patch.changes(tree, filter_name)
    fallback = "" if named.tree else _fetch_submodules(named, tree, tuple(pins), show)
    if fallback:
        pins[dialect.SUBMODULE] = dialect.STOCK

    replaced = {name: _pinned_checkout(tree, name, pin, show) for name, pin in pins.items()}
    fetched = _board_submodules(tree, "", replaced, needs, show) if not named.tree else {}
    files = listed_files(tree, replaced | fetched, needs=needs)
    files.pop("cbfgate.toml", None)  # or each edit of it would start the build from nothing
    _require_submodules(tree, replaced | fetched, needs)
    # Read once, so that what is described is what is compiled, whatever is edited meanwhile.
    stamps = _stamps(files)
    description = source.describe_tree(tree, filter_name, must_take_patch=False)
    staged = Staged({name: _content_or_link(file) for name, file in files.items()})
    if _stamps(files) != stamps:
        raise InputError(f"{tree} changed while it was being read; build again")
    stock_board = staged.read(sitl.BOARD_FILE)
    patches = [_apply(staged, Path(path), _left_out(tree, needs)) for path in settings.patches]
    with _on_disk(staged, filter(patch.may_read, staged.files)) as copy:
        if filter_name:
            patch.write(copy, patch.changes(copy, filter_name, shown_as=tree))

    if not release.reads_parameters_from_c:
        refuse_c_files(staged.files, staged.read, release.name)
    if (own := staged.read(sitl.BOARD_FILE)) is None:
        raise InputError(f"{tree} has no {sitl.BOARD_FILE}: cbfgate builds PX4 v1.14 and later")
    if target:
        config = "\n".join(f'CONFIG_{name}="{value}"' for name, value in target.options.items())
    else:
        patched, original = (b.decode(errors="replace") for b in (own, stock_board or b""))
        config = sitl.board_config(patched, original, release.simulation_modules)
        staged.files[sitl.BOARD_FILE] = config.encode()
    staged.description = description | {
        "patches": patches,
        "submodules": {name: _head(path) for name, path in replaced.items()},
        "added_messages": bool(filter_name)
        and _settle_dialect(
            staged, config, named, show, flown if flown and flown.source else registry.AUTHORS
        ),
    }
    if fallback:
        staged.description["mavlink_fallback"] = fallback
    if target:
        staged.description["board"] = asdict(target)
    elif filter_name:
        header = (registry.named(filter_name).source or AuthorsFilter.source).header
        staged.description[FORK_KEY] = changed_lines(tree, header, staged.files, staged.read)
    return staged


def _content_or_link(file: Path | bytes) -> Path | bytes:
    return source.file_bytes(file) if isinstance(file, Path) and not file.is_symlink() else file


def _fetch_submodules(named: Origin, tree: Path, skipped: tuple[str, ...], show: Show) -> str:
    """Returns why stock MAVLink must stand in for the default firmware's own, if it must."""
    with cache.working_on(tree, show):
        if not named.is_default or dialect.SUBMODULE in skipped:
            origin.fetch_submodules(tree, "", show, skipped)
            return ""
        origin.fetch_submodules(tree, "", show, (*skipped, dialect.SUBMODULE))
        try:
            origin.fetch_submodules(tree, "", show, skipped)
        except InputError as error:
            origin.discard(tree / dialect.SUBMODULE)
            why = (
                f"stock MAVLink {dialect.STOCK.commit[:12]} with cbfgate's definitions stands in "
                f"for the firmware's own: {str(error).splitlines()[0]}"
            )
            show(why)
            return why
    return ""


def target_of(tree: Path, board: str, settings: BuildSettings) -> Target:
    """As the user's repairs leave it."""
    paths = {path.relative_to(tree).as_posix(): path for path in tree.glob("boards/**/*")}
    staged = Staged({name: path for name, path in paths.items() if name.endswith(Target.FILES)})
    for path in repairs_for(tree, settings).patches:
        _apply(staged, Path(path), [f"--include=boards/*{end}" for end in Target.FILES])
    return Target.named(board, staged.files, staged.read)


def repairs_for(tree: Path, settings: BuildSettings) -> BuildSettings:
    """A fork keeps its repairs in its own cbfgate.toml. The run's settings overrule them."""
    own = tree / "cbfgate.toml"
    return load_settings(own).build if settings == BuildSettings() and own.is_file() else settings


def listed_files(
    tree: Path,
    replaced: dict[str, Path] | None = None,
    place: str = "",
    needs: Needs = sitl.needs_submodule,
) -> Files:
    """Tracked files and new ones that are not ignored, with the submodules that are needed."""
    files: Files = {}
    found = source.entries(tree, lambda name: _is_read_by_us(place + name))
    for name in source.pinned_submodules(tree):
        if place + name in (replaced or {}):  # a link may stand in its place
            found = {n: path for n, path in found.items() if not n.startswith(f"{name}/")}
            found[name] = (replaced or {})[place + name]
    for name, path in found.items():
        if path.is_symlink() or path.is_file():
            files[place + name] = path
        elif (path / ".git").exists() and needs(place + name):
            files |= listed_files(path, replaced, f"{place}{name}/", needs)
    return files


def _is_read_by_us(name: str) -> bool:
    """Such a file must be there with its content, and not as a link."""
    path = f"{name}/"
    return any(path.startswith(place) or place.startswith(path) for place in _READ_BY_US)


def _stamps(files: Files) -> list[object]:
    """They change with every write."""
    try:
        found = [path.lstat() for path in files.values() if isinstance(path, Path)]
    except OSError as error:
        raise InputError(f"{error.filename} went while it was being read; build again") from None
    return [(status.st_ino, status.st_size, status.st_ctime_ns) for status in found]


def _board_submodules(
    folder: Path, place: str, replaced: dict[str, Path], needs: Needs, show: Show
) -> dict[str, Path]:
    """Fetches those that SITL does without, each into a folder of its own."""
    found = {}
    for name, commit in source.pinned_submodules(folder).items():
        if needs(inner := place + name) and not sitl.needs_submodule(inner):
            found[inner] = replaced.get(inner) or origin.fetch(
                origin.submodule_url(folder, name), commit, "", show
            )
            found |= _board_submodules(found[inner], f"{inner}/", replaced, needs, show)
    return found


def _left_out(tree: Path, needs: Needs) -> list[str]:
    """Flags for git apply: one patch may repair both the SITL build and a board's."""
    return [f"--exclude={name}/*" for name in source.pinned_submodules(tree) if not needs(name)]


def _require_submodules(tree: Path, replaced: dict[str, Path], needs: Needs) -> None:
    def absent(folder: Path, place: str) -> Iterator[str]:
        for name in source.pinned_submodules(folder):
            path = replaced.get(place + name, folder / name)
            if not needs(place + name):
                continue
            if (path / ".git").exists() and len(list(path.iterdir())) > 1:
                yield from absent(path, f"{place}{name}/")
            else:
                yield place + name

    if missing := list(absent(tree, "")):
        outer = [s for s in source.pinned_submodules(tree) if any(m.startswith(s) for m in missing)]
        raise InputError(
            f"{tree} lacks the submodule {', '.join(missing)}. In it, run\n"
            f"  git submodule update --init --recursive {' '.join(outer)}"
        )


def _submodule_named(tree: Path, key: str) -> str:
    known = {name.lower(): name for name in source.pinned_submodules(tree)}
    if (name := known.get(key.strip("/").lower())) is None:
        raise InputError(f"build.submodules: {tree} has no {key}." + suggestion(key, known))
    if not name.startswith(("src/", "platforms/")):
        raise InputError(f"build.submodules: {name} is not part of a SITL build, or of a board's")
    return name


def moving_pins(tree: Path, settings: BuildSettings, show: Show) -> dict[str, str]:
    """Where each submodule that is pinned to a branch or a tag stands now."""
    return {
        key: _head(_pinned_checkout(tree, _submodule_named(tree, key), pin, show))
        for key, pin in settings.submodules.items()
        if not re.fullmatch(r"[0-9a-f]{40}", pin.commit)
    }


def _head(checkout: Path) -> str:
    return git("-C", checkout, "rev-parse", "HEAD").strip()


def _pinned_checkout(tree: Path, name: str, pin: SubmodulePin, show: Show) -> Path:
    if not pin.url and (tree / name / ".git").exists():
        with suppress(InputError):  # it may have the commit already
            return origin.fetch(str(tree / name), pin.commit, name, show)
    return origin.fetch(pin.url or origin.submodule_url(tree, name), pin.commit, name, show)


def _apply(staged: Staged, path: Path, chosen: Sequence[str]) -> dict[str, Any]:
    digest = hashlib.sha256(read_bytes(path)).hexdigest()
    try:
        touched = set()
        for direction in ((), ("--reverse",)):  # a renamed file has two names
            listed = git("-C", "/", "apply", *direction, *chosen, "--numstat", "-z", path.resolve())
            touched |= set(re.findall(r"[\d-]+\t[\d-]+\t([^\0]+)", listed))
        with _on_disk(staged, touched) as copy:
            git("init", "-q", copy)  # or git would skip what lies outside a surrounding repository
            git("-C", copy, "apply", "--whitespace=nowarn", *chosen, path.resolve())
    except InputError as error:
        raise InputError(f"the patch {path} does not apply to this firmware: {error}") from None
    return {"file": path.name, "sha256": digest, "touches": sorted(touched)}


@contextmanager
def _on_disk(staged: Staged, names: Iterable[str]) -> Iterator[Path]:
    """A folder with those files. What is changed in it is taken back into `staged`."""
    before = {name: content for name in names if (content := staged.read(name)) is not None}
    with tempfile.TemporaryDirectory(prefix="cbfgate-") as scratch:
        copy = Path(scratch)
        for name, content in before.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        yield copy
        found = (p for p in copy.rglob("*") if p.is_file() and copy / ".git" not in p.parents)
        after = {os.fspath(path.relative_to(copy)): path.read_bytes() for path in found}
    for name in before.keys() - after.keys():
        del staged.files[name]
    staged.files |= {name: new for name, new in after.items() if new != before.get(name)}


def _settle_dialect(
    staged: Staged, board_config: str, named: Origin, show: Show, filter_: Filter
) -> bool:
    """Whether our definitions had to be added."""
    found = dialect.Dialect(board_config, staged.read, filter_)
    if not (flaws := " and ".join(found.flaws())):
        return False
    if not named.is_default:
        raise InputError(f"the MAVLink dialect {found.name} of {named} {flaws}. {dialect.CURE}")
    show(f"the default firmware's MAVLink pin {flaws}: adding cbfgate's definitions to the copy")
    staged.files |= found.mended()
    if flaws := " and ".join(dialect.Dialect(board_config, staged.read, filter_).flaws()):
        raise InputError(f"the MAVLink dialect {found.name} of {named} {flaws}. {dialect.CURE}")
    return True
