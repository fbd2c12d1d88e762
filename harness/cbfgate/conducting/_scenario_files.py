"""The files of a team's that a run reads: to mount them in a container, and to notice an edit."""

import ast
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes, read_text
from cbfgate.world import sdf_xml

_STRING = re.compile(r"""["']([^"'\n]{1,500})["']""")

_NAMED_AT_RUN_TIME = (".plan", ".sdf", ".world", ".params", ".csv")  # as in f"{site}.plan"
_MOST_BYTES = 2**30  # a mesh can be large


def digest(named: Iterable[Path], vehicle: str = "") -> str:
    """A hash of those files and folders, the team's modules that they import, and the files that
    any of them names. The hash does not depend on where they lie."""
    files = _of_scenarios(named)
    return digest_of(files | {file.resolve() for file in files_read(vehicle, files)})


def may_fly_sanitized(named: Iterable[Path]) -> bool:
    """Whether those scenarios, or any module that they use, could hold the marker `sanitized`."""
    modules = (file for file in _of_scenarios(named) if file.suffix == ".py" and file.is_file())
    return any("sanitized" in read_text(module) for module in modules)


def _of_scenarios(named: Iterable[Path]) -> set[Path]:
    return _closure((f for path in named for f in (path, *path.rglob("*.py"))), _used_by_a_test)


def with_imports(named: Iterable[Path]) -> set[Path]:
    """Those files, the modules of the team's that they import, and the files that those name."""
    return _closure(named, _used_by)


def _closure(named: Iterable[Path], used_by: Callable[[Path], Iterator[Path]]) -> set[Path]:
    files = {file.resolve() for file in named}
    waiting = [file for file in files if file.suffix == ".py" and file.is_file()]
    while waiting:
        for found in used_by(waiting.pop()):
            if (found := found.resolve()) not in files and found.is_file():
                files.add(found)
                waiting += [found] if found.suffix == ".py" else []
    return files


def digest_of(files: Iterable[Path]) -> str:
    parts = (hashlib.sha256(read_bytes(f, _MOST_BYTES)).digest() for f in files if f.is_file())
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()


def _used_by_a_test(module: Path) -> Iterator[Path]:
    yield from _used_by(module)
    yield from (file for file in module.parent.iterdir() if file.suffix in _NAMED_AT_RUN_TIME)
    yield from (folder / "conftest.py" for folder in module.parents)


def _used_by(module: Path) -> Iterator[Path]:
    """Paths that may hold what the module imports or reads. Not all of them exist."""
    yield from _quoted_paths(module)
    listed = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    roots = [*module.parents, Path.cwd(), *map(Path, listed)]
    for name in _imports(module):
        parts = name.strip(".").split(".")
        for stem in (root.joinpath(*parts[:n]) for root in roots for n in range(1, len(parts) + 1)):
            yield from (stem.parent / f"{stem.name}.py", stem / "__init__.py")


def _imports(module: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # pytest will name it
        for node in ast.walk(ast.parse(read_text(module))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = getattr(node, "module", None) or ""
                names = (f"{package}.{alias.name}" for alias in node.names)
                yield from (name for name in names if not name.lstrip(".").startswith("cbfgate"))


def files_read(vehicle: str, named: Iterable[Path]) -> list[Path]:
    """The SDF files and meshes that a run reads, other than the shipped ones. `named` are worlds,
    scenario files and their folders. A broken file is left for the run to report."""
    found: set[Path] = set()
    for path in (*((Path(vehicle), *_elsewhere(vehicle)) if vehicle else ()), *named):
        scenarios = [path] if path.suffix == ".py" else path.rglob("test_*.py")
        for start in (path, *(p for file in scenarios for p in _quoted_paths(file))):
            with suppress(InputError, OSError):
                file = sdf_xml.model_file(start)
                if file.is_file() and file.suffix.lower() in (".sdf", ".world"):
                    found.add(start)
                    _follow(file, sdf_xml.model_folders(file.resolve().parent), found)
    shipped = (assets.WORLDS, assets.MODELS)  # the image has its own
    return sorted(p for p in found if p.is_symlink() or not {*p.resolve().parents} & {*shipped})


def _elsewhere(vehicle: str) -> list[Path]:
    places = (folder / vehicle for folder in sdf_xml.model_folders(Path()))
    return [place for place in places if sdf_xml.is_model(place)][:1]


def _quoted_paths(scenario: Path) -> Iterator[Path]:
    for text in _STRING.findall(read_text(scenario)):
        with suppress(OSError, ValueError):
            if (scenario.parent / text).exists():
                yield scenario.parent / text


def _follow(file: Path, folders: list[Path], found: set[Path]) -> None:
    found.add(file)
    for element in sdf_xml.parse(file).iter("include", "mesh"):
        with suppress(InputError):
            spelt = sdf_xml.find(element, folders)
            inner = sdf_xml.model_file(spelt.resolve())
            is_new = inner not in found
            found |= {spelt, inner}
            if is_new and element.tag == "include":
                _follow(inner, folders, found)
