"""The vehicle, the sensors and the feed: whether those of the settings are those that flew."""

import hashlib
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.files import read_text
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.sensing.selectors import source_of
from cbfgate.verdict.run import RunVerdict
from cbfgate.world.vehicle import load_vehicle


def digests(settings: Settings) -> dict[str, str]:
    """Of what the files mean, so that moving or reformatting one changes nothing."""
    vehicle = load_vehicle(settings.vehicle, settings.world.ignore_plugins)
    body = vehicle.mass_kg, vehicle.inertia_kg_m2, vehicle.reach_m, vehicle.rest_height_m
    found = {
        "vehicle": _rounded([body, [astuple(rotor) for rotor in vehicle.rotors]]),
        "vehicle's camera or lidar": _rounded(astuple(vehicle.sensor)),
    }
    if source := source_of(settings.feed.selector):
        found["feed's selector"] = read_text(source)
    if own := settings.filter and registry.file_of(registry.named(settings.filter)):
        found["filter's object"] = read_text(own[0])
    return {part: hashlib.sha256(text.encode()).hexdigest() for part, text in found.items()}


def _rounded(value: Any) -> str:
    if isinstance(value, tuple | list | np.ndarray):
        return " ".join(map(_rounded, value))
    return "" if isinstance(value, str) else f"{round(float(value), 9) + 0.0:.6g}"


def differences(run: RunVerdict, settings: Settings) -> Iterator[str]:
    flown = run.settings
    if run.equipment:
        own = registry.spec_of(registry.of_record(run.filter))
        now = digests(settings.model_copy(update={"filter": own}))
        for part in run.equipment:
            if now.get(part) != run.equipment[part]:
                names = f": {flown.vehicle} flew, and the settings name {settings.vehicle}"
                yield f"the {part} is not as it was flown" + names * part.startswith("vehicle")
    elif flown.vehicle != settings.vehicle:
        yield f"the vehicle {flown.vehicle} was flown, and the settings name {settings.vehicle}"
    judged = run.board.name if run.board else "none"
    if settings.board and settings.board.removesuffix("_default") != judged.removesuffix(
        "_default"
    ):
        yield f"the settings name the board {settings.board}, and the run judged {judged}"
    for table in ("camera", "feed"):
        for key, was in getattr(flown, table):
            value = getattr(getattr(settings, table), key)
            is_same = Path(was).name == Path(value).name if key == "selector" else was == value
            if not is_same:
                yield f"{table}.{key} was flown at {was}, and the settings have {value}"
