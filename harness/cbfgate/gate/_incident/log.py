"""What a log holds that a scenario needs, in the estimator's frame and on the autopilot's clock."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Table, interpolate, norms
from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.config._logged_topics import HOW_TO_LOG
from cbfgate.record import ulog
from cbfgate.record._logged_points import Sightings, steady
from cbfgate.record.log_ground import Ground
from cbfgate.record.log_impacts import impacts
from cbfgate.record.log_phases import POSITION, Phases
from cbfgate.record.log_topics import Topics
from cbfgate.world.frames import attitude_at

_SETPOINT, _STICKS, _TRIPLET = (
    "trajectory_setpoint",
    "manual_control_setpoint",
    "position_setpoint_triplet",
)
# By PX4's nav_state. In any other mode the position controller, and so the filter, is not asked.
_MODES = {1: "altitude", 2: "position", 3: "mission", 4: "hold", 5: "return", 6: "position"}
_MODES |= {14: "offboard", 17: "takeoff", 18: "land", 19: "follow", 20: "land", 21: "orbit"}
_MOVING_M_S = 0.3
_IMU = "sensor_combined"
_LAST_S, _OVER_THE_REST, _LEAST_KNOCK_M_S2 = 1.0, 2.0, 4.0
_PUSH_S, _JOLT_S = 0.03, 0.15
_EARTH_RADIUS_M = 6_371_000.0


class FlightLog:
    def __init__(self, path: Path, sensor_range_m: float, ends_in_a_strike: bool = False) -> None:
        self.path = path
        self.log: Any = open_log(path, [*ulog.TOPICS, _SETPOINT, _STICKS, _TRIPLET])[0]
        self.topics = topics = Topics(self.log)
        for name in (POSITION, "vehicle_attitude", "vehicle_status"):
            self._require(name)
        self.phases = Phases.of(topics)
        estimate = ulog.states(topics)
        self.states: Table = steady(estimate, topics)
        self._resets_m = self.states["position_ned_m"] - estimate["position_ned_m"]
        self._estimated_s = estimate["time_s"]
        self.states = self.states[np.isfinite(self.states["position_ned_m"]).all(axis=1)]
        self.seen = Sightings.of(topics, self.states, sensor_range_m)
        self._ground = Ground.of(topics, self.phases, may_be_cut=False)
        self.aloft = self.states[~self.phases.at(self._ground.touching, self.states["time_s"])]
        if not len(self.aloft):
            raise InputError(f"{path} holds no flight: the vehicle never left the ground")
        self.last_s = float(self.aloft["time_s"][-1])
        found_s = [event.time_s for event in impacts(topics, self.phases, self._ground)]
        found_s += self._last_knock_s()
        self.impact_s = min(found_s, default=self.last_s if ends_in_a_strike else None)
        if self.impact_s is not None:  # what follows no longer shows what the pilot wanted
            self.last_s = min(self.last_s, self.impact_s)
        speed_m_s = math.hypot(*self.states["velocity_ned_m_s"][-1])
        self.ends_under_way = bool(self.phases.in_air[-1]) and speed_m_s > _MOVING_M_S

    @property
    def saw_nothing(self) -> bool:
        """Whether the filter's own report shows that it never had a point, so that a log without
        points is whole. PX4 leaves out a topic that was never published."""
        barriers = self.topics["cbf_debug"].get("h", ())
        return len(barriers) > 0 and not np.any(barriers)

    def _accelerometer(self) -> tuple[Floats, Floats]:
        """The times and the specific forces (n, 3), in the air."""
        if "accelerometer_m_s2[0]" not in self.topics[_IMU]:
            return np.empty(0), np.empty((0, 3))
        times_s = self.topics[_IMU]["time_s"]
        forces = np.nan_to_num(self.topics.columns(_IMU, "accelerometer_m_s2", 3)).astype(float)
        is_aloft = ~self.phases.at(self._ground.touching, times_s)
        return times_s[is_aloft], forces[is_aloft]

    def _last_knock_s(self) -> list[float]:
        """The time of a graze, too light to count as an impact, just before a log ends in the air.
        It must be twice as sharp as anything earlier in the flight."""
        times_s, forces = self._accelerometer()
        knocks = norms(np.diff(forces, axis=0))
        is_last = times_s[1:] > self.states["time_s"][-1] - _LAST_S
        if not self.phases.in_air[-1] or is_last.all():
            return []
        least = max(_OVER_THE_REST * knocks[~is_last].max(), _LEAST_KNOCK_M_S2)
        return list(times_s[1:][is_last & (knocks > least)][:1])

    def towards_the_impact(self, impact_s: float) -> Floats:
        """A vector in NED towards what was struck: against the push that the accelerometer felt,
        or else against the change of velocity, or along the course where the log ends there."""
        times_s, forces = self._accelerometer()
        since_s = times_s - impact_s
        usual = forces[(since_s > -_JOLT_S) & (since_s < -_PUSH_S)]
        pushed = forces[(since_s >= 0) & (since_s < _PUSH_S)]
        if len(usual) and len(pushed):
            push = pushed.mean(axis=0) - usual.mean(axis=0)
            if math.hypot(*push) > _LEAST_KNOCK_M_S2 / 2:
                return np.asarray(-self.turn_at(impact_s) @ push)
        before, after = self.at("velocity_ned_m_s", [impact_s - _JOLT_S, impact_s + _JOLT_S])
        is_cut = impact_s + _JOLT_S > self.states["time_s"][-1]
        return np.asarray(before if is_cut else before - after)

    def turn_at(self, time_s: float) -> Floats:
        """The rotation from the body to NED."""
        path = self.states
        return np.asarray(attitude_at(np.array([time_s]), path["time_s"], path["attitude_wxyz"])[0])

    def _require(self, topic: str) -> dict[str, Any]:
        if not self.topics[topic]:
            raise InputError(f"{self.path} has no samples of {topic}. {HOW_TO_LOG}")
        return self.topics[topic]

    def at(self, column: str, times_s: Any) -> Floats:
        return interpolate(np.asarray(times_s, float), self.states["time_s"], self.states[column])

    def headings_deg(self, times_s: Any) -> Floats:
        w, x, y, z = self.states["attitude_wxyz"].T
        unwrapped = np.unwrap(np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)))
        return np.asarray(np.degrees(np.interp(times_s, self.states["time_s"], unwrapped)))

    def modes(self, times_s: Floats) -> list[str]:
        """An empty name where no filter is in the loop."""
        numbers = self.topics.at("vehicle_status", "nav_state", times_s).tolist()
        field = "flag_multicopter_position_control_enabled"
        is_guarded = self.topics.flag("vehicle_control_mode", field, times_s, True)
        return [_MODES.get(n, "") if ok else "" for n, ok in zip(numbers, is_guarded, strict=True)]

    def setpoints(self, times_s: Floats) -> Floats:
        """(n, 10): position, velocity, acceleration and heading in degrees; NaN where unset."""
        fields = [
            f"{part}[{i}]" for part in ("position", "velocity", "acceleration") for i in range(3)
        ]
        if fields[0] not in self._require(_SETPOINT):  # before v1.14
            fields[:6] = "x", "y", "z", "vx", "vy", "vz"
        columns = [self.topics.at(_SETPOINT, f, times_s, math.nan) for f in (*fields, "yaw")]
        rows = np.column_stack(columns).astype(float)
        rows[:, :3] += self._since_resets_m(times_s)
        rows[:, 9] = np.degrees(rows[:, 9])
        return rows

    def sticks(self, times_s: Floats) -> Floats:
        """(n, 4): forward, right, up and turn, each from -1 to 1."""
        is_old = "pitch" not in self._require(_STICKS)
        fields = ("x", "y", "z", "r") if is_old else ("pitch", "roll", "throttle", "yaw")
        rows = np.column_stack([self.topics.at(_STICKS, f, times_s) for f in fields]).astype(float)
        if is_old:  # its throttle runs from 0
            rows[:, 2] = 2 * rows[:, 2] - 1
        return np.asarray(np.nan_to_num(rows).clip(-1, 1))

    def waypoints_m(self, times_s: Floats) -> Floats:
        """(n, 3): where PX4's navigator was heading at each time."""
        self._require(_TRIPLET)
        lat, lon, alt = (
            self.topics.at(_TRIPLET, f"current.{field}", times_s, math.nan)
            - self.topics.at(POSITION, f"ref_{field}", times_s)
            for field in ("lat", "lon", "alt")
        )
        shrink = np.cos(np.radians(self.topics.at(POSITION, "ref_lat", times_s)))
        north_m, east_m = _EARTH_RADIUS_M * np.radians([lat, lon * shrink])
        return np.asarray(np.column_stack([north_m, east_m, -alt]) + self._since_resets_m(times_s))

    def _since_resets_m(self, times_s: Floats) -> Floats:
        return interpolate(times_s, self._estimated_s, np.nan_to_num(self._resets_m))

    def parameters_at(self, time_s: float) -> dict[str, float]:
        earlier = (c for c in self.log.changed_parameters if c[0] / 1e6 <= time_s)
        return {**self.log.initial_parameters, **{name: value for _, name, value in earlier}}
