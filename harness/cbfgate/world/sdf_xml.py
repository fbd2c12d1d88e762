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
# Anywhere else Gazebo passes over them, and with them over their geometry.
_PARENTS = {
    "model": ("sdf", "world", "model", "state", "insertions", "population"),
    "include": ("world", "model"),
    "link": ("model",),
    "collision": ("link", "contact"),
    "visual": ("link",),
    "geometry": ("collision", "visual"),
}
_STOCK_IN_FUEL = re.compile(r"/openrobotics/models/(sun|ground plane)(/\d+|/tip)?/?$", re.I)
_NEWEST_VERSION = [1, 11]  # that Harmonic knows


def parse(path: Path, text: str = "") -> Element:
    text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text or read_text(path))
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
    is_modern = _version(root) >= [1, 7]
    for element in root.xpath("descendant-or-self::*[not(ancestor::plugin)]"):  # type: ignore[union-attr]
        _refuse_other_case(cast(Element, element))
        if root.tag == "sdf":
            _refuse_what_gazebo_skips(cast(Element, element), is_modern)
    return root


def _version(element: Element) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", element.get("version", ""))]


def _refuse_what_gazebo_skips(element: Element, is_modern: bool) -> None:
    tag, parent = str(element.tag), element.getparent()
    if "xacro" in tag or element.prefix == "xacro":
        name = re.split("[}:]", tag)[-1]
        raise refuse(element, f"<xacro:{name}> is a macro; expand the file with xacro first")
    for text in (element.text, element.tail):
        if text and (found := re.search(r"\{%.*|\{\{.*|\$\{.*|^\s*@\[.*", text)):
            raise refuse(element, f"{found[0].strip()[:60]!r} is a template; expand the file first")
    is_misplaced = parent is not None and parent.tag not in _PARENTS.get(tag, (parent.tag,))
    if is_misplaced and len(element) and parent is not None:
        raise refuse(element, f"Gazebo ignores a <{tag}> inside <{parent.tag}>")
    if tag == "pose" and is_modern and element.get("frame"):
        raise refuse(element, "since SDF 1.7 Gazebo ignores frame=; write relative_to=")
    if tag in ("pose", "geometry") and parent is not None and parent.find(tag) is not element:
        raise refuse(element, f"Gazebo ignores a second <{tag}>")


def _refuse_other_case(element: Element) -> None:
    """Refuses a tag or attribute such as <Pose>, which Gazebo would ignore for its capitals."""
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


def bits(element: Element, path: str, default: int) -> int:
    text = text_of(element, path, str(default))
    try:
        return int(text, 16 if text.lower().startswith("0x") else 10)
    except ValueError:
        raise refuse(element, f"<{path}> needs a whole number, not {text!r}") from None


def is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


def pose_of(element: Element) -> tuple[Pose, str]:
    """The element's <pose>, and the frame that it is relative to ("" for the default)."""
    tag = element.find("pose")
    if tag is None:
        return Pose(), ""
    relative_to = tag.get("relative_to") or tag.get("frame") or ""
    if tag.get("rotation_format") not in (None, "euler_rpy", "quat_xyzw"):
        raise refuse(tag, "rotation_format is euler_rpy or quat_xyzw")
    if tag.get("rotation_format") == "quat_xyzw":
        values = numbers(tag, ".", 7, "0 0 0 0 0 0 1")
        if not values[3:].any():
            raise refuse(tag, "the quaternion has no length")
        return Pose(values[:3], from_quaternion(np.roll(values[3:], 1))), relative_to
    values = numbers(tag, ".", 6, "0 0 0 0 0 0")
    to_rad = math.pi / 180 if is_true(tag.get("degrees")) else 1.0
    return Pose(values[:3], from_euler(*(values[3:] * to_rad))), relative_to


def model_folders(beside: Path) -> list[Path]:
    """Where model:// is looked up for a file in the folder `beside`. The shipped ones come last."""
    listed = os.pathsep.join(os.environ.get(name, "") for name in RESOURCE_VARIABLES)
    from_environment = [Path(folder) for folder in listed.split(os.pathsep) if folder]
    near = [beside, beside / "models", beside.parent / "models"]
    if any((beside / name).exists() for name in ("model.sdf", "model.config")):
        near.append(beside.parent)
    return [*from_environment, *near, assets.MODELS]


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
        if stock := _STOCK_IN_FUEL.search(unquote(rest)):
            candidates.append(assets.MODELS / stock[1].lower().replace(" ", "_"))
        advice = "download it first with `gz fuel download`"
    else:
        own = [folder for folder in folders if folder != assets.MODELS]
        next_door = [] if here.parent == assets.MODELS else [here.parent]
        candidates = [folder / rest for folder in (here, *own, *next_door, assets.MODELS)]
        advice = "add its folder to GZ_SIM_RESOURCE_PATH"
    found = [candidate for candidate in candidates if candidate.exists()]
    if element.tag == "include":  # a user's x500 may build on the shipped one
        found = [candidate for candidate in found if is_model(candidate)]
        found.sort(key=lambda candidate: candidate.resolve() == here)
    if found:
        return found[0]
    raise refuse(element, f"cannot find {uri}; {advice}")


def is_model(location: Path) -> bool:
    return location.is_file() or any((location / f"model.{k}").is_file() for k in ("sdf", "config"))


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
    """The SDF file of a model folder: the newest version listed that Harmonic knows."""
    if not location.is_dir():
        return location
    config = location / "model.config"
    listed = parse(config).findall("sdf") if config.exists() else []
    if not listed:
        return location / "model.sdf"
    newest = max(listed, key=lambda s: (_version(s) <= _NEWEST_VERSION, _version(s)))
    return location / text_of(newest, ".")
