"""What an aircraft may have that no flight had: another position source, another kind of vehicle,
a second filter, and the modes that bypass the filter."""

from collections.abc import Iterator, Mapping

from cbfgate.config._sources import CHOOSING, WORDS
from cbfgate.filters import registry
from cbfgate.filters.base import EVERY_MODE, Filter
from cbfgate.flashing.flown import Flown

_SOURCES = {
    "EKF2_EV_CTRL": "external vision",
    "EKF2_OF_CTRL": "optical flow",
    "EKF2_AGP_CTRL": "an auxiliary global position",
}
_KINDS = {"EKF2_EV_CTRL": "vision", "EKF2_OF_CTRL": "flow"}
_HEIGHT_SOURCES = {2: "a rangefinder", 3: "external vision"}
_MULTIROTORS = (2, 13, 14, 15, 29, 35, 43)  # of MAV_TYPE
_WITHOUT_POSITION_CONTROL = ("Manual", "Stabilized", "Acro")
_SWITCH_MODES = {0: "Manual", 1: "Altitude", 2: "Position", 3: "Mission", 4: "Hold", 5: "Return"}
_SWITCH_MODES |= {6: "Acro", 7: "Offboard", 8: "Stabilized", 10: "Takeoff", 11: "Land"}
_SWITCH_MODES |= {9: "Position", 12: "Follow Me", 13: "Precision Land"}
_MODE_SWITCHES = {
    "RC_MAP_RETURN_SW": "Return",
    "RC_MAP_LOITER_SW": "Hold",
    "RC_MAP_OFFB_SW": "Offboard",
}
_LINK_LOSS = {1: "Hold", 2: "Return", 3: "Land"}
# Each with what sets it off, and the mode for each of its values.
_FAILSAFES = {
    "COM_OBL_RC_ACT": (
        "a lost offboard link",
        {0: "Position", 1: "Altitude", 2: "Stabilized", 3: "Return", 4: "Land", 5: "Hold"},
    ),
    "COM_POSCTL_NAVL": ("a lost position", {0: "Altitude", 1: "Land"}),
    "NAV_RCL_ACT": ("a lost radio", _LINK_LOSS),
    "NAV_DLL_ACT": ("a lost data link", _LINK_LOSS),
    "COM_LOW_BAT_ACT": ("a low battery", {1: "Return", 2: "Land", 3: "Return"}),
    "GF_ACTION": ("the geofence", {2: "Hold", 3: "Return", 5: "Land"}),
}


def parts(
    filter_: Filter, flown: Flown, aircraft: Mapping[str, float], is_all: bool = False
) -> dict[str, str]:
    """An objection for each part of the aircraft that no flight had, by the parameter that shows
    it. With `is_all`, a parameter that is not given is at the firmware's default."""
    if not flown.parameters:
        return {}
    run, usual = flown.run, flown.parameters
    # To fly with a source's parameter set does not always give the simulated aircraft that source.
    unfed = [k for k in run.tuning if k in _SOURCES and _KINDS.get(k) not in run.position_sources]
    unfed += ["EKF2_HGT_REF"] if "EKF2_HGT_REF" in run.tuning and not run.sensors else []
    defaults = {k: flown.defaults[k] for k in (*unfed, *CHOOSING) if k in flown.defaults}
    held = {k: v for k, v in defaults.items() if is_all and k in run.tuning}
    held |= {k: usual[k] for k in unfed if not is_all} | dict(aircraft)
    usual = usual | {k: defaults[k] for k in unfed}
    sources = " and ".join(WORDS.get(source, source) for source in run.position_sources)
    return dict([*differences(held, usual, sources), *unfed_filters(filter_, flown.parameters)])


def refusal(name: str, objection: str) -> str:
    return f"{objection}. If that is safe, pass --accept {name}"


def differences(
    aircraft: Mapping[str, float], flown: Mapping[str, float], sources: str = "a GPS"
) -> Iterator[tuple[str, str]]:
    """Each parameter that shows another aircraft than was flown, with the objection."""
    changed = {k: int(v) for k, v in aircraft.items() if v != flown.get(k) and abs(v) < 2**31}
    was = f"and the flights took their position from {sources}"
    if sources != WORDS["gps"]:
        for name in (name for name in CHOOSING if name in changed and name in flown):
            yield name, f"{name} is {changed[name]} and was flown at {flown[name]:g}, {was}"
    for name, source in _SOURCES.items():
        if changed.get(name):
            yield name, f"{name}={changed[name]} gives the aircraft {source}, {was}"
    if height := _HEIGHT_SOURCES.get(changed.get("EKF2_HGT_REF", 0)):
        yield "EKF2_HGT_REF", f"EKF2_HGT_REF takes the height from {height}, which was not flown"
    for name in ("EKF2_GPS_CTRL", "SYS_HAS_GPS"):
        if name in changed and not changed[name] & 1:
            yield name, f"{name}={changed[name]} leaves the aircraft without a GPS position, {was}"
    if (kind := changed.get("MAV_TYPE", _MULTIROTORS[0])) not in _MULTIROTORS:
        yield "MAV_TYPE", f"MAV_TYPE={kind} is no multirotor, and only multirotors are flown"
    if rotors := changed.get("CA_ROTOR_COUNT"):
        count = f"{flown.get('CA_ROTOR_COUNT', 0):g}"
        yield "CA_ROTOR_COUNT", f"the aircraft has {rotors} rotors, and the flown one had {count}"


def unfed_filters(filter_: Filter, flown: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    """The switch of each other filter that was on, but was never sent a point."""
    fed = {each.switch for each in (filter_, *registry.beside(filter_, flown))}
    for switch in sorted({f.switch for f in registry.known() if f.is_on(flown)} - fed - {""}):
        text = f"{switch}={flown[switch]:g} switches a second filter on, which was sent no points"
        yield switch, f"{text}, so nothing tested it"


def bypasses(filter_: Filter, aircraft: Mapping[str, float]) -> Iterator[str]:
    """The modes in which nothing guards the aircraft, and what leads into them."""
    unclaimed = [mode for mode in EVERY_MODE if mode not in filter_.modes]
    unguarded = {*_WITHOUT_POSITION_CONTROL, *map(str.capitalize, unclaimed)}
    if "mission" in unclaimed:
        unguarded |= {"Follow Me", "Precision Land"}
    yield (
        f"{', '.join(_WITHOUT_POSITION_CONTROL)}: these modes bypass the position controller, "
        "and so the filter. PX4 falls back to Stabilized when it has no height estimate."
    )
    ways = [
        f"{name} selects {mode}"
        for name in (f"COM_FLTMODE{slot}" for slot in range(1, 7))
        if (mode := _chosen(_SWITCH_MODES, aircraft.get(name))) in unguarded
    ]
    ways += [
        f"{name} selects {mode}"
        for name, mode in _MODE_SWITCHES.items()
        if aircraft.get(name, 0) > 0 and mode in unguarded
    ]
    ways += [
        f"{cause} leads to {mode} ({name})"
        for name, (cause, modes) in _FAILSAFES.items()
        if (mode := _chosen(modes, aircraft.get(name))) in unguarded
    ]
    if ways:
        yield f"WARNING: nothing guards the aircraft where {'; '.join(ways)}."


def _chosen(modes: Mapping[int, str], value: float | None) -> str:
    return next((mode for number, mode in modes.items() if number == value), "")
