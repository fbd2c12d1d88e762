"""Applies px4_fork_patch/ to a checkout of either fork."""

import hashlib
import posixpath
import re
from pathlib import Path, PurePosixPath

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes, write_atomically
from cbfgate.config.options import FilterName
from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.base import Source
from cbfgate.firmware._yaml_parameters import as_yaml
from cbfgate.firmware.edits import Edit, undo

_MODULE = "src/modules/mc_pos_control"
_LIBRARY = f"{_MODULE}/PositionControl"
OUR_FOLDER = f"{_LIBRARY}/cbfgate"
_MANIFEST = f"{OUR_FOLDER}/checksums.txt"
_CHUNK, _RECEIVER = "msg/TofObstaclesChunk.msg", "src/modules/mavlink/mavlink_receiver.cpp"
_AUTO_TASK = "src/modules/flight_mode_manager/tasks/Auto/FlightTaskAuto.cpp"
_C_PARAMETERS, _YAML_PARAMETERS = "cbfgate_params.c", "cbfgate_params.yaml"
_YAML_LIST = r"MODULE_CONFIG\s*$"
_TIMING_FILES = ("px4/timing.hpp", "px4/thread_cpu_time.hpp", "px4/heap_watch.hpp")


def _timing(source: Source) -> tuple[Edit, ...]:
    def include(path: str) -> Edit:
        own = re.escape(PurePosixPath(path).stem)
        header = posixpath.relpath(f"{OUR_FOLDER}/timing.hpp", posixpath.dirname(path))
        return Edit(path, rf'#include [<"]{own}\.h(pp)?[>"]', after=(f'#include "{header}"',))

    report: tuple[str, ...] = (r"CBFGATE_REPORT_TIMING(\1);",)
    if source.duration_field != Source.duration_field:
        assignment = rf"\1.{source.duration_field} = cbf::last_duration_us();"
        report = ("#if defined(CONFIG_ARCH_BOARD_PX4_SITL)", assignment, "#endif")
    around = {"before": ("CBFGATE_START_TIMING();",), "after": ("CBFGATE_STOP_TIMING();",)}
    return (
        *map(include, dict.fromkeys((source.caller, source.reporter))),
        Edit(source.caller, source.call, around["before"], around["after"], is_statement=True),
        Edit(source.reporter, source.report, after=report, is_statement=True),
    )


def _source_of(filter_name: FilterName | None) -> Source:
    """Where the filter lies in PX4. For one with no source, this is where the authors' filter lies,
    which so stays timed."""
    source = registry.named(filter_name).source if filter_name else None
    return source or AuthorsFilter.source


def _is_ours(filter_name: FilterName | None) -> bool:
    return bool(filter_name) and registry.named(filter_name or "").is_ours


def wanted(tree: Path, filter_name: FilterName | None) -> FilterName | None:
    """The patch that flying this filter takes, by default the tree's own. Filters that lie in the
    same place share one, and so share a build."""
    filter_ = registry.named(filter_name or applied(tree) or registry.AUTHORS.name)
    if filter_.is_ours:
        return registry.HARDENED.name
    if filter_.source is None:
        has_authors = (tree / AuthorsFilter.source.header).is_file()
        return applied(tree) or (registry.AUTHORS.name if has_authors else None)
    return registry.AUTHORS.name if filter_.source == AuthorsFilter.source else filter_.name


def _wants_yaml(tree: Path) -> bool:
    """Whether the module lists its parameters in YAML, in which case PX4 may read no others."""
    listing = _read(tree / _MODULE / "CMakeLists.txt") or b""
    return bool(re.search(rf"(?m)^\s*{_YAML_LIST}", listing.decode("latin-1")))


def _hardening() -> tuple[Edit, ...]:
    sources = tuple(
        f"cbfgate/{path.name}" for path in _sources(registry.HARDENED.name) if path.suffix == ".cpp"
    )
    return (
        Edit(
            f"{_LIBRARY}/PositionControl.hpp",
            r'#include [<"]CBFSafetyFilter\.hpp[>"]',
            after=('#include "cbfgate/hardened_filter.hpp"',),
            disable=True,
        ),
        Edit(
            f"{_LIBRARY}/CMakeLists.txt", r"CBFSafetyFilter\.cpp\s*$", after=sources, disable=True
        ),
        Edit(f"{_MODULE}/CMakeLists.txt", r"qpoases\s*$", disable=True, optional=True),
        Edit(
            f"{_MODULE}/CMakeLists.txt", _YAML_LIST, after=(f"\t{_YAML_PARAMETERS}",), optional=True
        ),
        Edit(_CHUNK, r"uint8 ORB_QUEUE_LENGTH\b", disable=True, optional=True),
        Edit(_CHUNK, r"uint64 timestamp\b", after=("uint8 ORB_QUEUE_LENGTH = 16",)),
        # The receiver copies as many points as the message claims, whatever its size.
        Edit(
            _RECEIVER,
            r"mavlink_msg_tof_obstacles_chunk_decode\(\w+, *&(\w+)\);",
            after=(r"if (\1.num_points_chunk > 20) { \1.num_points_chunk = 20; }",),
            is_statement=True,
        ),
        Edit(
            _AUTO_TASK,
            r'#include "FlightTaskAuto\.hpp"',
            after=('#include "../../../mc_pos_control/PositionControl/cbfgate/stranded.hpp"',),
        ),
        Edit(
            _AUTO_TASK,
            r"_checkEmergencyBraking\(\);",
            before=(
                "cbf::restart_if_stranded(_position_smoothing, _position_setpoint, _position, "
                "_velocity, _param_mpc_xy_err_max.get());",
            ),
            is_statement=True,
        ),
    )


def _sources(filter_name: FilterName) -> list[Path]:
    if not _is_ours(filter_name):
        return [assets.PATCH / name for name in _TIMING_FILES]
    code = [*assets.PATCH.glob("core/*.[ch]pp"), *assets.PATCH.glob("px4/*.[ch]*")]
    return [*sorted(code), assets.ROOT / "LICENSE"]


def applied(tree: Path) -> FilterName | None:
    """Which patch the checkout has, if any."""
    if (tree / OUR_FOLDER / "hardened_filter.hpp").exists():
        return registry.HARDENED.name
    return registry.AUTHORS.name if (tree / OUR_FOLDER / "timing.hpp").exists() else None


def may_read(name: str) -> bool:
    """Whether the patch can depend on that file of a checkout."""
    sources = [each.source for each in registry.known() if each.source]
    own = (path for s in sources for path in (s.header, s.caller, s.reporter))
    return name.startswith((f"{_MODULE}/", _CHUNK, _RECEIVER, _AUTO_TASK, *own))


def changes(
    tree: Path, filter_name: FilterName | None, shown_as: Path | None = None
) -> dict[str, bytes | None]:
    """The files to write, or with None to delete, for that patch or for none. Touches nothing."""
    if not (tree / (header := _source_of(filter_name).header)).is_file():
        raise InputError(
            f"{shown_as or tree} is not a PX4 checkout with the CBF filter: it has no {header}. "
            "Check out the branch cbf of ntnu-arl/PX4-Autopilot or a fork of it, or name another "
            f"filter, as in --filter {registry.STOCK.name}. Nothing was changed"
        )
    try:
        files = _edited_files(tree, filter_name) | _our_files(tree, filter_name)
    except InputError as error:
        raise InputError(f"cannot patch {shown_as or tree}: {error}. Nothing was changed") from None
    return {name: content for name, content in files.items() if content != _read(tree / name)}


def write(tree: Path, files: dict[str, bytes | None]) -> None:
    for name, content in files.items():
        if content is None:
            (tree / name).unlink()
        else:
            (tree / name).parent.mkdir(exist_ok=True)
            write_atomically(tree / name, content)
    if (tree / OUR_FOLDER).is_dir() and not any((tree / OUR_FOLDER).iterdir()):
        (tree / OUR_FOLDER).rmdir()


def _read(path: Path) -> bytes | None:
    return read_bytes(path) if path.exists() else None


def _edited_files(tree: Path, filter_name: FilterName | None) -> dict[str, bytes | None]:
    timing = _timing(_source_of(filter_name))
    every_edit = (*timing, *_hardening())
    # Latin-1 gives back every byte as it was, whatever the file's real encoding.
    texts = {
        edit.path: undo(read_bytes(tree / edit.path).decode("latin-1"))
        for edit in every_edit
        if (tree / edit.path).exists()
    }
    for edit in every_edit if _is_ours(filter_name) else timing if filter_name else ():
        if edit.path == _AUTO_TASK and edit.path not in texts:  # a tree with no automatic modes
            continue
        if edit.path not in texts:
            raise InputError(f"it has no {edit.path}")
        texts[edit.path] = edit.apply(texts[edit.path])
    if _is_ours(filter_name):
        module = texts[f"{_MODULE}/MulticopterPositionControl.cpp"]
        ours = (assets.PATCH / "px4" / "hardened_filter.hpp").read_text()
        for method in re.findall(r"getCbf\(\)\.(\w+)\(", module):
            if f" {method}(" not in ours:
                raise InputError(f"the module calls {method}(), which the hardened filter lacks")
    return {path: text.encode("latin-1") for path, text in texts.items()}


def _our_files(tree: Path, filter_name: FilterName | None) -> dict[str, bytes | None]:
    """The files that the patch adds, or with None deletes, and their manifest. A copy that the user
    has edited since is kept, and is never deleted."""
    listed = (_read(tree / _MANIFEST) or b"").decode(errors="replace")
    written = {name: digest for digest, name in re.findall(r"^(\w+)  (\w[\w.]*)$", listed, re.M)}
    fresh = {path.name: path.read_bytes() for path in _sources(filter_name)} if filter_name else {}
    if _C_PARAMETERS in fresh and _wants_yaml(tree):
        fresh[_YAML_PARAMETERS] = as_yaml(fresh.pop(_C_PARAMETERS), PurePosixPath(_MODULE).name)
    files: dict[str, bytes | None] = {}
    manifest = ""
    for name in sorted(written.keys() | fresh.keys()):
        current, content = _read(tree / _place(name)), fresh.get(name)
        is_edited = current not in (None, content) and _digest(current) != written.get(name)
        if is_edited and content is None:
            raise InputError(f"{_place(name)} has been edited; move it out of the way first")
        files[_place(name)] = current if is_edited else content
        if content is not None:
            manifest += f"{_digest(content)}  {name}\n"
    return files | {_MANIFEST: manifest.encode() or None}


def _place(name: str) -> str:
    """The path in PX4 of a file of the patch. Parameters must lie in the module's own folder."""
    return f"{_MODULE if name in (_C_PARAMETERS, _YAML_PARAMETERS) else OUR_FOLDER}/{name}"


def _digest(content: bytes | None) -> str:
    return hashlib.sha256(content or b"").hexdigest()
