"""Which sensors a flight's aircraft has, and in words what is assumed of them."""

from cbfgate.config._sources import Source, needs_a_rangefinder, sources_of
from cbfgate.config.options import REHEARSALS
from cbfgate.firmware.build import Build
from cbfgate.rigs.base import Setup
from cbfgate.rigs.px4.hil import HOME_ALTITUDE_M

_BAROMETER_OR_ITS_STAND_IN = (0, 1)  # of EKF2_HGT_REF; 1 is a GPS that is not there


def position_sources(setup: Setup) -> tuple[Source, ...]:
    """The sensors that give the autopilot its position. The model autopilot has only a GPS."""
    if setup.options.rig in REHEARSALS:
        return ("gps",)
    named = setup.settings.sensors.position
    return named or sources_of(setup.parameters, Build.at(setup.options.px4).parameters)


def has_a_rangefinder(setup: Setup) -> bool:
    return "flow" in position_sources(setup) or needs_a_rangefinder(setup.parameters)


def origin_altitude_m(setup: Setup) -> float:
    """The altitude that PX4 gives the world's origin. With no GPS, any other would shift its local
    frame: it counts from 0, or from v1.16 on from the barometer's, if that gives its height."""
    if "gps" in position_sources(setup):
        return HOME_ALTITUDE_M
    is_by_barometer = setup.parameters.get("EKF2_HGT_REF", 0) in _BAROMETER_OR_ITS_STAND_IN
    is_absolute = Build.at(setup.options.px4).release.name not in ("v1.14", "v1.15")
    return HOME_ALTITUDE_M if is_by_barometer and is_absolute else 0.0
