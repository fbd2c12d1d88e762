"""The vehicle, the sensors and the feed: whether those of the settings are those that flew."""

import hashlib
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.files import read_text
from cbfgate.conducting import _own_programs
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.rigs._matching import RATE_GAINS
from cbfgate.sensing.selectors import source_of
from cbfgate.verdict.run import RunVerdict
from cbfgate.world.vehicle import Rotor, load_vehicle


def digests(settings: Settings) -> dict[str, str]:
    """A hash for each piece of equipment. The vehicle's are of its numbers, so that moving or
    reformatting its file changes nothing."""
    vehicle = load_vehicle(*settings.vehicle_arguments())
    body = vehicle.mass_kg, vehicle.inertia_kg_m2, vehicle.reach_m, vehicle.rest_height_m
    found = {
        "vehicle": _rounded([body, list(map(_constants, vehicle.rotors))]),
        "vehicle's camera or lidar": _rounded(astuple(vehicle.sensor)),
    }
    if source := source_of(settings.feed.selector):
        found["feed's selector"] = read_text(source)
    if own := settings.filter and registry.file_of(registry.named(settings.filter)):
        found["filter's object"] = read_text(own[0])
    found |= _own_programs.digests(settings)
    return {part: hashlib.sha256(text.encode()).hexdigest() for part, text in found.items()}


def _constants(rotor: Rotor) -> list[Any]:
    """The rotor's numbers that go into the digest. The idle speed follows from the rest, and an
    upright axis is left out so that the digests of format 1 stay valid."""
    *constants, _, axis_frd = astuple(rotor)
    return constants if axis_frd == Rotor.axis_frd else [*constants, axis_frd]


def _name(settings: Settings) -> str:
    return (
        f"an [aircraft] of {settings.aircraft.mass_kg:g} kg"
        if settings.aircraft
        else settings.vehicle
    )


def _rounded(value: Any) -> str:
    if isinstance(value, tuple | list | np.ndarray):
        return " ".join(map(_rounded, value))
    return "" if isinstance(value, str) else f"{round(float(value), 9) + 0.0:.6g}"


def _about_the_size(run: RunVerdict, settings: Settings) -> Iterator[str]:
    reach_m, flown = load_vehicle(*settings.vehicle_arguments()).reach_m, run.settings.limits
    needed_m = flown.for_an_aircraft(reach_m).sized_clearance_m
    if max(flown.clearance_m, flown.sized_clearance_m) < needed_m:
        yield f"the run kept {flown.clearance_m:g} m, and this aircraft needs {needed_m:g} m"
    chosen = {*run.params, *registry.of_record(run.filter).tuning}
    # Written to the cleared file, they would multiply the gains that the aircraft was tuned to.
    if fitted := [name for name in RATE_GAINS if name in run.tuning and name not in chosen]:
        yield (
            f"cbfgate chose {', '.join(fitted)}, since PX4's default gains do not suit this "
            "aircraft. Put its own rate gains into its parameter file (--params), and fly again"
        )


def differences(run: RunVerdict, settings: Settings) -> Iterator[str]:
    flown = run.settings
    if run.equipment:
        own = registry.spec_of(registry.of_record(run.filter))
        now = digests(settings.model_copy(update={"filter": own}))
        for part in dict.fromkeys([*run.equipment, "sender"]):
            if now.get(part) != run.equipment.get(part):
                names = f": {_name(flown)} flew, and the settings name {_name(settings)}"
                text = f"the {part} is not as it was flown"
                yield text + names if part.startswith("vehicle") else text
    elif (flown.vehicle, flown.aircraft) != (settings.vehicle, settings.aircraft):
        yield f"the vehicle {_name(flown)} was flown, and the settings name {_name(settings)}"
    if run.equipment:
        yield from _about_the_size(run, settings)
    judged = run.board.name if run.board else "none"
    if settings.board and settings.board.removesuffix("_default") != judged.removesuffix(
        "_default"
    ):
        yield f"the settings name the board {settings.board}, and the run judged {judged}"
    for table in ("camera", "feed", "link", "sensors"):
        for key, was in getattr(flown, table):
            value = getattr(getattr(settings, table), key)
            is_same = Path(was).name == Path(value).name if key == "selector" else was == value
            if not is_same:
                yield f"{table}.{key} was flown at {was}, and the settings have {value}"
