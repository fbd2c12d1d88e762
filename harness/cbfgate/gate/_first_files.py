"""`cbfgate init`: the settings, a CI workflow and a first scenario for a firmware repository."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes, write_atomically
from cbfgate.base.ulog_file import is_log
from cbfgate.config.parameter_file import Choice, read_parameter_file
from cbfgate.config.settings import AircraftSettings, Settings, find_settings, validated
from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.firmware import patch, source
from cbfgate.flight._aircraft import margin_advice, vehicle_of
from cbfgate.world._rotors import GRAVITY_M_S2

SETTINGS = Path("cbfgate.toml")
WORKFLOW = Path(".github/workflows/cbfgate.yml")
SCENARIO = Path(source.OWN_SCENARIOS, "test_first_flight.py")
_MOST_WHEELBASES_PER_PROPELLER = 6.0
_IDLE_SHARE = 0.15  # of a motor's top speed, as on the x500


@dataclass(frozen=True)
class Size:
    """What the user says of the aircraft. A parameter file holds neither mass nor propellers."""

    mass_kg: float | None = None
    propeller_m: float | None = None
    wheelbase_m: float | None = None
    thrust_n: float | None = None


def write_first_files(params_file: Path | None, size: Size, action: str) -> list[str]:
    """Writes the first files into the working folder, and returns what to tell the user. No file is
    replaced, and bad input leaves none written."""
    tree = Path.cwd()
    if not ((tree / ".git").exists() and (tree / "src/modules").is_dir()):
        raise InputError(f"{tree} is not the top of a PX4 checkout; run `cbfgate init` there")
    if taken := find_settings() or (SETTINGS if SETTINGS.exists() else None):
        raise InputError(f"{taken} already holds settings; edit it, or move it away")
    if not re.fullmatch(r"[\w.-]+/[\w./-]+@[\w./-]+", action):
        raise InputError(f"--action is written OWNER/REPOSITORY@REF, and not {action!r}")
    choice = read_parameter_file(params_file) if params_file else Choice()
    aircraft = _aircraft(choice.unapplied, size)
    is_stock = not (tree / AuthorsFilter.source.header).is_file()
    filter_name = registry.STOCK.name if is_stock else patch.applied(tree) or registry.AUTHORS.name
    notes = _notes(choice, aircraft, filter_name)
    kept, told = _kept_in_the_tree(params_file, choice) if params_file else (None, [])
    values = {
        "filter": filter_name if is_stock else "",
        "aircraft": aircraft,
        "params_file": kept and kept.as_posix(),
        "action": action,
        "branch": source.git("-C", tree, "branch", "--show-current").strip() or "main",
        "is_by_stick": "offboard" not in registry.named(filter_name).modes,
    }
    told += [_write(path, values) for path in (SETTINGS, SCENARIO, WORKFLOW)]
    if action.startswith("OWNER/"):
        notes.append(f"In {WORKFLOW}, replace OWNER with the account that has your cbfgate.")
    return [
        *told,
        "",
        *notes,
        "",
        f"Next, build and fly one flight: PX4_DIR=. cbfgate run {SCENARIO.parent} --rig px4",
        "Then the whole gate:            PX4_DIR=. cbfgate run -n auto",
        "And before you flash:           cbfgate verify results .",
    ]


def _kept_in_the_tree(file: Path, choice: Choice) -> tuple[Path, list[str]]:
    """The parameter file where CI finds it too, and what to say of that. Of a log, only the
    parameters are kept."""
    if not is_log(file) and file.resolve().is_relative_to(Path.cwd().resolve()):
        return file.resolve().relative_to(Path.cwd().resolve()), []
    if is_log(file):
        values = sorted((choice.unapplied | choice.values).items())
        rows = (f"{name}={value:.9g}\n" for name, value in values if math.isfinite(value))
        suffix, content = ".params", "".join(rows).encode()
    else:
        suffix, content = file.suffix or ".params", read_bytes(file)
    if (copy := Path(source.OWN_PARAMETERS + suffix)).exists():
        raise InputError(f"{copy} is already there; name that file, or move it away")
    write_atomically(copy, content)
    return copy, [f"Wrote {copy}, which is flown from now on. Keep it as the aircraft has it."]


def _write(path: Path, values: Mapping[str, Any]) -> str:
    if path.exists():
        return f"Kept {path}, which was there."
    template = resources.files("cbfgate.gate") / "first_files" / f"{path.name}.jinja"
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, environment.from_string(template.read_text("utf-8")).render(values))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return f"Wrote {path}."


def _aircraft(hardware: Mapping[str, float], size: Size) -> AircraftSettings | None:
    """The [aircraft] settings, or None with no size given. What the flags leave open comes from the
    parameters' rotor geometry and hover throttle."""
    if size == Size():
        return None
    if size.mass_kg is None or size.propeller_m is None:
        raise InputError("an aircraft needs both --mass-kg and --propeller-m")
    count = hardware.get("CA_ROTOR_COUNT", 4)
    if count not in (4, 6, 8, 12):
        raise InputError(f"CA_ROTOR_COUNT={count:g}: such a frame needs an SDF model as `vehicle`")
    places_m = [
        tuple(hardware.get(f"CA_ROTOR{index}_{axis}", 0.0) for axis in ("PX", "PY"))
        for index in range(int(count))
    ]
    wheelbase_m = 2 * max(math.hypot(*place) for place in places_m)
    if size.wheelbase_m is None and not wheelbase_m > 0:
        raise InputError(
            "the parameters give no rotor positions (CA_ROTOR0_PX); pass --wheelbase-m"
        )
    if size.wheelbase_m is None and not (
        1 <= wheelbase_m / (size.propeller_m or math.nan) <= _MOST_WHEELBASES_PER_PROPELLER
    ):
        raise InputError(
            f"the rotor positions in the parameters give a wheelbase of {wheelbase_m:.2f} m, which "
            f"does not suit propellers of {size.propeller_m:g} m; pass --wheelbase-m"
        )
    values = {
        "mass_kg": size.mass_kg,
        "propeller_m": size.propeller_m,
        "wheelbase_m": round(wheelbase_m, 3) if size.wheelbase_m is None else size.wheelbase_m,
        "thrust_n": _thrust_n(size.mass_kg, hardware) if size.thrust_n is None else size.thrust_n,
        "rotors": int(count),
        "coaxial": count > 4 and 2 * len(set(places_m)) == count,
    }
    return validated(AircraftSettings, values, "the aircraft")


def _thrust_n(mass_kg: float, hardware: Mapping[str, float]) -> float:
    """An estimate of the full thrust. PX4's throttle is f s² + (1 - f) s, where f is THR_MDL_FAC
    and s the motors' signal. Their speed rises from idle with s, and thrust with its square."""
    hover, factor = hardware.get("MPC_THR_HOVER", math.nan), hardware.get("THR_MDL_FAC", 0.0)
    if not (0 < hover < 1 and 0 <= factor <= 1):
        raise InputError("the parameters give no hover throttle (MPC_THR_HOVER); pass --thrust-n")
    signal = 2 * hover / (1 - factor + math.sqrt((1 - factor) ** 2 + 4 * factor * hover))
    return round(mass_kg * GRAVITY_M_S2 / (_IDLE_SHARE + (1 - _IDLE_SHARE) * signal) ** 2, 1)


def _notes(choice: Choice, aircraft: AircraftSettings | None, filter_name: str) -> list[str]:
    """What was assumed, and what would stop the first run or `verify`."""
    filter_, settings = registry.named(filter_name), Settings(aircraft=aircraft)
    if aircraft:
        notes = [
            f"Check the aircraft: {aircraft.rotors} rotors, {aircraft.wheelbase_m:g} m across, "
            f"with {aircraft.thrust_n:g} N of thrust. Its camera is a flexx2 until you change it."
        ]
    else:
        notes = [f"The shipped x500 flies until you fill in [aircraft] in {SETTINGS}."]
    if not filter_.source:
        notes.append(f"This tree has no CBF filter, so the settings name {filter_.name}.")
    flown = {**filter_.tuning, **choice.values}
    if not filter_.is_on(flown):
        notes.append(
            f"Warning: {filter_.switch} switches the filter off, so the flights will fail."
        )
    elif choice.values and filter_.switch not in choice.values:
        notes.append(
            f"Your parameters lack {filter_.switch}, so the gate flies its own tuning. `verify` "
            "refuses them until they hold the values that it prints."
        )
    clearance_m = settings.limits.for_an_aircraft(vehicle_of(settings).reach_m).clearance_m
    if advice := margin_advice(filter_, flown, clearance_m):
        notes.append(f"Warning: {advice}.")
    return notes
