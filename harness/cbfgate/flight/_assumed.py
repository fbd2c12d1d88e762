"""What a verdict assumes of the aircraft's sensors, in words."""

import math

from cbfgate.config.options import REHEARSALS
from cbfgate.flight._vision import vision_delay_s
from cbfgate.rigs._sensors import has_a_rangefinder, position_sources
from cbfgate.rigs.base import Setup


def assumed_of_the_sensors(setup: Setup) -> str:
    settings, sensor = setup.settings.sensors, setup.vehicle.sensor
    noise = "as noisy as PX4's own simulation makes them"
    if settings.noise == "quiet" or setup.options.rig in REHEARSALS:
        noise = "far quieter than real ones"
    sources = {
        "gps": "a GPS",
        "vision": f"vision that is {1000 * vision_delay_s(setup):.0f} ms late and drifts by up to "
        f"{settings.vision_drift_m:g} m",
        "flow": "optical flow over textured ground",
    }
    told = [sources[source] for source in position_sources(setup)]
    told += [f"a rangefinder of {settings.rangefinder_m:g} m"] if has_a_rangefinder(setup) else []
    origin = "" if "gps" in position_sources(setup) else ", with a global origin sent to PX4"
    view_deg = map(math.degrees, (sensor.horizontal_fov_rad, sensor.vertical_fov_rad))
    return (
        f"Sensors: {noise}; position from {' and '.join(told) or 'nothing'}{origin}; a view of "
        f"{' by '.join(f'{v:.0f}' for v in view_deg)} degrees in which every surface within "
        f"{sensor.max_range_m:g} m is seen."
    )
