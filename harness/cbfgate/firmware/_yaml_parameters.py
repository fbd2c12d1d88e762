"""Parameters for a release of PX4 that reads them from YAML, and ignores a *_params.c."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from cbfgate.base.errors import InputError

_DEFINED = re.compile(r"/\*\*\n(.*?)\*/\s*PARAM_DEFINE_(FLOAT|INT32)\((\w+), ([-\d.]+)f?\);", re.S)


def as_yaml(source: bytes, module: str) -> bytes:
    """Our own *_params.c as a module's configuration. JSON is YAML too."""
    groups: dict[str, dict[str, Any]] = {}
    for comment, kind, name, default in _DEFINED.findall(source.decode()):
        text = re.sub(r"(?m)^ \* ?", "", comment)
        short, _, long = text.partition("\n@")[0].strip().partition("\n\n")
        tags = dict(re.findall(r"(?m)^@(\w+) ?(.*)", text))
        definition = {
            "description": {"short": short, "long": long} if long else {"short": short},
            "type": "boolean" if "boolean" in tags else kind.lower(),
            "default": json.loads(default),
            **{tag: json.loads(tags[tag]) for tag in ("min", "max", "decimal") if tag in tags},
            **({"unit": tags["unit"]} if "unit" in tags else {}),
        }
        groups.setdefault(tags["group"], {})[name] = definition
    listed = [{"group": group, "definitions": each} for group, each in groups.items()]
    return json.dumps({"module_name": module, "parameters": listed}, indent=2).encode() + b"\n"


def refuse_c_files(names: Iterable[str], read: Callable[[str], bytes | None], release: str) -> None:
    """Refuses parameters that are defined in C: this PX4 would silently build without them."""
    for name in names:
        if name.endswith(("params.c", "parameters.c")) and b"PARAM_DEFINE_" in (read(name) or b""):
            raise InputError(
                f"PX4 {release} does not read the parameters in {name}. Convert the file with "
                "PX4's Tools/migrate_c_params.py, list the result under MODULE_CONFIG in the "
                "module's CMakeLists.txt, and delete the old file"
            )
