"""Every file that a run's worlds and vehicles are read from, to be mounted in a container."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.world import sdf_xml

_STRING = re.compile(r"""["']([^"'\n]{1,500})["']""")


def files_read(vehicle: str, named: Iterable[Path]) -> list[Path]:
    """`named` are worlds, scenario files and their folders. The run names what is broken."""
    found: set[Path] = set()
    for path in (Path(vehicle), *_elsewhere(vehicle), *named):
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
