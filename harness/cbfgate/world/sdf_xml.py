"""SDF at the level of XML: parsing, numbers, poses and URIs, with errors that name the line."""

import math
import os
import re
from pathlib import Path
from typing import TypeAlias, cast
from urllib.parse import unquote, urlparse

import numpy as np
from lxml import etree

from cbfgate.base import assets
from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.world.frames import Pose, from_euler, from_quaternion

Element: TypeAlias = etree._Element
RESOURCE_VARIABLES = ("GZ_SIM_RESOURCE_PATH", "SDF_PATH", "GAZEBO_MODEL_PATH")
_PLACES_AND_SHAPES = {
    *("model", "link", "include", "frame", "state", "actor", "collision", "visual", "geometry"),
    *("pose", "relative_to", "degrees", "rotation_format", "attached_to", "placement_frame"),
    *("scale", "normal", "size", "submesh", "population", "merge"),
}


def parse(path: Path) -> Element:
    text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", read_text(path))
    if "<!ENTITY" in text:
        raise InputError(f"{path}: XML entities are not allowed in SDF")
    # Gazebo's parser allows "--" inside a comment, and an undeclared prefix such as gz:.
    text = re.sub(r"<!--.*?-->", lambda comment: "\n" * comment[0].count("\n"), text, flags=re.S)
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_pis=True, recover=True)
    try:
        root = etree.fromstring(text, parser, base_url=path.resolve().as_uri())
    except (etree.XMLSyntaxError, ValueError):
        root = None
    for problem in parser.error_log:
        if problem.domain_name != "NAMESPACE":
            raise InputError(f"{path}:{problem.line}: not valid XML: {problem.message}")
    if root is None:
        raise InputError(f"{path} is not an XML file")
    for element in root.xpath("descendant-or-self::*[not(ancestor::plugin)]"):  # type: ignore[union-attr]
        _refuse_other_case(cast(Element, element))
    return root


def _refuse_other_case(element: Element) -> None:
    """Gazebo would ignore it, which is not what its author meant."""
    for name in map(str, (element.tag, *element.attrib)):
        if name != name.lower() and name.lower() in _PLACES_AND_SHAPES:
            raise refuse(element, f"write {name} in lower case, or Gazebo ignores it")


def source_file(element: Element) -> Path:
    return Path(unquote(urlparse(element.base or "").path))


def refuse(element: Element, cause: str) -> InputError:
    return InputError(f"{source_file(element)}:{element.sourceline}: {cause}")


def text_of(element: Element, path: str, default: str | None = None) -> str:
    text = (element.findtext(path) or "").strip()
    if not text and default is None:
        raise refuse(element, f"<{element.tag}> needs <{path}>")
    return text or default or ""


def numbers(element: Element, path: str, count: int, default: str | None = None) -> Floats:
    text = text_of(element, path, default)
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.array([])
    if len(values) != count or not np.isfinite(values).all():
        found = element.find(path)
        at = element if found is None else found
        raise refuse(at, f"<{at.tag}> needs {count} number(s) with decimal points, not {text!r}")
    return values


def number(element: Element, path: str, default: str | None = None) -> float:
    return float(numbers(element, path, 1, default)[0])


def is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


def pose_of(element: Element) -> tuple[Pose, str]:
    """The element's <pose>, and the frame that it is relative to ("" for the default)."""
    tag = element.find("pose")
    if tag is None:
        return Pose(), ""
    relative_to = tag.get("relative_to") or tag.get("frame") or ""
    if tag.get("rotation_format") == "quat_xyzw":
        values = numbers(tag, ".", 7, "0 0 0 0 0 0 1")
        if not values[3:].any():
            raise refuse(tag, "the quaternion has no length")
        return Pose(values[:3], from_quaternion(np.roll(values[3:], 1))), relative_to
    values = numbers(tag, ".", 6, "0 0 0 0 0 0")
    to_rad = math.pi / 180 if is_true(tag.get("degrees")) else 1.0
    return Pose(values[:3], from_euler(*(values[3:] * to_rad))), relative_to


def model_folders(beside: Path) -> list[Path]:
    """Where model:// is looked up for a file in the folder `beside`."""
    listed = os.pathsep.join(os.environ.get(name, "") for name in RESOURCE_VARIABLES)
    from_environment = [Path(folder) for folder in listed.split(os.pathsep) if folder]
    return [*from_environment, beside, beside / "models", beside.parent / "models", assets.MODELS]


def locate(element: Element, folders: list[Path]) -> Path:
    """The file or folder that the element's <uri> names. Nothing is downloaded."""
    return find(element, folders).resolve()


def find(element: Element, folders: list[Path]) -> Path:
    """As `locate`, but by the path at which it was found, which may lead through a link."""
    uri = text_of(element, "uri")
    here = source_file(element).parent
    scheme, _, rest = uri.rpartition("://")
    if scheme in ("http", "https"):
        candidates = _in_fuel_cache(unquote(rest))
        advice = "download it first with `gz fuel download`"
    else:
        candidates = [folder / rest for folder in (here, *folders, here.parent)]
        advice = "add its folder to GZ_SIM_RESOURCE_PATH"
    for candidate in candidates:
        if candidate.exists():
            return candidate
    raise refuse(element, f"cannot find {uri}; {advice}")


def fuel_cache() -> Path:
    return Path(os.environ.get("GZ_FUEL_CACHE_PATH") or Path.home() / ".gz" / "fuel")


def _in_fuel_cache(address: str) -> list[Path]:
    match = re.fullmatch(
        r"([^/]+)/[\d.]+/([^/]+)/models/([^/]+)(?:/(\d+|tip))?(?:/files/(.*))?/?", address
    )
    if not match:
        return []
    host, owner, name, version, inner = match.groups()
    model = fuel_cache() / host / owner.lower() / "models" / name.lower()
    newest_first = sorted(model.glob("[0-9]*"), key=lambda v: (len(v.name), v.name), reverse=True)
    return [v / (inner or "") for v in newest_first if version in (None, "tip", v.name)]


def model_file(location: Path) -> Path:
    """The SDF file of a model folder: the newest version that model.config lists."""
    if not location.is_dir():
        return location
    config = location / "model.config"
    listed = parse(config).findall("sdf") if config.exists() else []
    if not listed:
        return location / "model.sdf"
    newest = max(listed, key=lambda s: [int(n) for n in re.findall(r"\d+", s.get("version", ""))])
    return location / text_of(newest, ".")
