"""The lines that tell any stepped program of the vehicle and the time."""

from pymavlink.dialects.v20 import common as mavlink

from cbfgate._programs.lines import line
from cbfgate.link.monitor import Monitor


def estimated_state(monitor: Monitor) -> tuple[float, ...]:
    """The latest position, velocity and attitude that the autopilot has told."""
    _, position, velocity, attitude = monitor.estimate_rows[-1]
    return (*position, *velocity, *attitude)


def step_lines(monitor: Monitor, time_s: float) -> bytes:
    """The lines that end every request: the estimate, the autopilot's status and the time."""
    is_in_air = monitor.landed_state == mavlink.MAV_LANDED_STATE_IN_AIR
    status = line(f"status {is_in_air:d} {monitor.mode_name}")
    return line("estimate", estimated_state(monitor)) + status + line("step", [time_s])
