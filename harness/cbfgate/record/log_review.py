"""What a reviewer looks for in a log, beside the filter's own figures.

An event of the kind "firmware" fails the flight, a "log" makes it inconclusive, and a "note" is
only listed.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Mask, interpolate, norms
from cbfgate.record.data import Event, EventKind
from cbfgate.record.log_phases import POSITION, Phases
from cbfgate.record.log_topics import Topics

TOPICS = [
    *("vehicle_status", "actuator_armed", "failure_detector_status", "failsafe_flags", "cpuload"),
    *("task_stack_info", "vehicle_acceleration", "sensor_combined", "vehicle_angular_velocity"),
]
_ALARMING = re.compile(
    r"terminat|kill[ -](switch )?engaged|(attitude|motor|critical|esc) failure|parachute deploy"
    r"|\bQP (failed|could not)|alloc\w* fail|out of memory",
    re.I,
)
# The position controller has failsafes of its own, which no flag shows.
_FAILSAFE = re.compile(r"failsafe(:| activated| enabled)|invalid setpoints", re.I)
_CRITICAL_LEVEL, _ERROR_LEVEL = ord("2"), ord("3")
_LOW_STACK_BYTES = 100
_FULL_LOAD = 0.95
_DESCEND, _TERMINATION = 12, 13  # of nav_state
_FAILURES = {
    "fd_roll": "too much roll",
    "fd_pitch": "too much pitch",
    "fd_alt": "a loss of height",
    "fd_ext": "an external trigger",
    "fd_arm_escs": "an ESC that did not arm",
    "fd_battery": "a battery failure",
    "fd_motor": "a motor failure",
}
_TUMBLE_DEG, _BEYOND_TILT_LIMIT_DEG, _TUMBLE_DEG_S = 60.0, 15.0, 500.0
# A multirotor's thrust has no sideways part, so only vibration and drag lie below these.
_IMPACTS_M_S2 = {"vehicle_acceleration": ("xyz", 20.0, 40.0)}
_IMPACTS_M_S2["sensor_combined"] = ("accelerometer_m_s2", 45.0, 70.0)
_JOLT_M_S, _JOLT_S = 1.5, 0.05
_HARD_LANDING_M_S = 2.5
_TOUCHDOWN_S = 2.0  # PX4 takes about this long to report a landing


class Review:
    def __init__(self, log: Any, topics: Topics, phases: Phases) -> None:
        self._log, self._topics, self._phases = log, topics, phases
        # A landing is no excuse: a vehicle that tips over does it with the motors running.
        self._powered = phases.in_air | (phases.within(phases.in_air, 0, 3) & phases.armed)
        self._touchdown = phases.within(~phases.in_air, _TOUCHDOWN_S, 0.5)

    def events(self) -> Iterator[Event]:
        yield from self._crashes()
        yield from self._messages()
        yield from self._resources()
        yield from self._failsafes()
        yield from self._tumbles()
        yield from self._impacts()
        yield from self._ending()

    def _first(self, kind: EventKind, text: str, name: str, hit: Mask, during: Mask) -> list[Event]:
        """`hit` has one value for each sample of the topic."""
        times_s = self._topics[name]["time_s"]
        found_s = times_s[hit & self._phases.at(during, times_s)]
        return [Event(time_s=float(time_s), kind=kind, text=text) for time_s in found_s[:1]]

    def _raised(self, kind: EventKind, text: str, name: str, *fields: str) -> list[Event]:
        topic = self._topics[name]
        flags = [topic[field] != 0 for field in fields if field in topic]
        in_air = self._phases.in_air
        return self._first(kind, text, name, np.any(flags, axis=0), in_air) if flags else []

    def _crashes(self) -> Iterator[Event]:
        texts = {key: [[value]] for key, value in self._log.msg_info_dict.items()}
        for key, dumps in (texts | self._log.msg_info_multiple_dict).items():
            if key.startswith("hardfault"):
                dump = "".join(str(piece) for pieces in dumps for piece in pieces)
                task = re.search(r"running task: *(\S{1,40})", dump)
                text = "the log holds a hard-fault dump" + (f", from {task[1]}" if task else "")
            elif key == "perf_top_watchdog":
                text = "the logger's watchdog fired: a task kept the CPU to itself"
            else:
                continue
            yield Event(time_s=self._topics.end_s, kind="firmware", text=text)

    def _messages(self) -> Iterator[Event]:
        tagged = [m for messages in self._log.logged_messages_tagged.values() for m in messages]
        seen = set()
        for message in (*self._log.logged_messages, *tagged):
            time_s = min(message.timestamp / 1e6, self._topics.end_s)
            words, flying = message.message.strip()[:200], self._phases.flew_between(time_s, time_s)
            kind: EventKind
            is_grave = _ALARMING.search(words) or message.log_level <= _CRITICAL_LEVEL
            if re.search(r"low on stack|stack overflow", words, re.I) or (flying and is_grave):
                kind = "firmware"
            elif flying and _FAILSAFE.search(words):
                kind = "log"
            elif flying and message.log_level <= _ERROR_LEVEL:
                kind = "note"
            else:
                continue
            if (gist := re.sub(r"\d+", "", words)) not in seen:
                seen.add(gist)
                yield Event(time_s=time_s, kind=kind, text=f"PX4 said: {words}")

    def _resources(self) -> Iterator[Event]:
        stacks = self._topics["task_stack_info"]
        for row in np.flatnonzero(stacks.get("stack_free", np.empty(0)) < _LOW_STACK_BYTES)[:1]:
            letters = [int(v[row]) % 256 for k, v in stacks.items() if k.startswith("task_name")]
            task = bytes(letters).partition(b"\0")[0].decode(errors="replace")
            text = f"{task} had {stacks['stack_free'][row]} bytes of stack left"
            yield Event(time_s=float(stacks["time_s"][row]), kind="firmware", text=text)
        for field, what in (("load", "CPU"), ("ram_usage", "memory")):
            if is_of_a_board(self._log) and field in (topic := self._topics["cpuload"]):
                text = f"the board's {what} was over {_FULL_LOAD:.0%} full"
                full = topic[field] > _FULL_LOAD
                yield from self._first("log", text, "cpuload", full, self._phases.in_air)

    def _failsafes(self) -> Iterator[Event]:
        topics, phases = self._topics, self._phases
        ended = "the flight was terminated (flight termination)"
        yield from self._raised(
            "firmware", ended, "actuator_armed", "force_failsafe", "termination"
        )
        yield from self._raised(
            "firmware", ended, "vehicle_control_mode", "flag_control_termination_enabled"
        )
        is_hitl = topics.flag("vehicle_status", "hil_state", phases.times_s[:1])[0]
        kills = ["manual_lockdown", "kill", *["lockdown"] * (not is_hitl)]
        killed = "the motors were killed in the air (lockdown)"
        yield from self._raised("firmware", killed, "actuator_armed", *kills)
        for field, what in _FAILURES.items():
            text = f"PX4's failure detector saw {what}"
            yield from self._raised("firmware", text, "failure_detector_status", field)
        detected = "PX4's failure detector fired"
        yield from self._raised("log", detected, "vehicle_status", "failure_detector_status")
        falling = "the vehicle was in free fall"
        yield from self._raised("firmware", falling, "vehicle_land_detected", "freefall")
        for event in self._raised("log", "PX4 went into failsafe", "vehicle_status", "failsafe"):
            yield event.model_copy(update={"text": event.text + self._causes(event.time_s)})
        if (modes := topics["vehicle_status"].get("nav_state")) is not None:
            blind = "PX4 went into its blind descent, a failsafe"
            in_air = phases.in_air
            yield from self._first("log", blind, "vehicle_status", modes == _DESCEND, in_air)
            yield from self._first(
                "firmware", ended, "vehicle_status", modes == _TERMINATION, in_air
            )
        # PX4 reports a landing as it disarms, so what counts is the moment before.
        dropped = phases.armed[:-1] & ~phases.armed[1:] & phases.in_air[:-1]
        falls = phases.within(phases.moving, 1.0, 0) | ~self._touchdown
        for time_s in phases.times_s[1:][dropped & falls[1:]][:1]:
            yield Event(time_s=time_s, kind="firmware", text="the vehicle was disarmed in the air")
        if "v_xy_valid" in (position := topics[POSITION]):
            lost = (position["v_xy_valid"] == 0) | ~np.isfinite(position["vx"])
            field = "flag_multicopter_position_control_enabled"
            needed = phases.in_air & topics.flag("vehicle_control_mode", field, phases.times_s)
            text = "the velocity estimate, which the filter relies on, was not valid"
            yield from self._first("log", text, POSITION, lost, needed)

    def _causes(self, time_s: float) -> str:
        """The flags that rose in the seconds before."""
        moments_s = np.array([time_s - 10, time_s + 0.5]).clip(min=self._topics.start_s)
        risen = [
            field
            for field in self._topics["failsafe_flags"]
            if not field.startswith(("time", "mode_req"))
            and self._topics.flag("failsafe_flags", field, moments_s).tolist() == [False, True]
        ]
        return f" ({', '.join(risen)})" if risen else ""

    def _tumbles(self) -> Iterator[Event]:
        topics, times_s = self._topics, self._phases.times_s
        levelled = topics.flag(
            "vehicle_control_mode", "flag_control_attitude_enabled", times_s, True
        )
        during = self._powered & levelled  # in Acro mode, a flip is wanted
        if topics["vehicle_attitude"]:
            _, x, y, _ = topics.columns("vehicle_attitude", "q", 4).T
            tilts_deg = np.degrees(np.arccos(np.clip(1 - 2 * (x * x + y * y), -1, 1)))
            allowed_deg = self._log.initial_parameters.get("MPC_TILTMAX_AIR", 0)
            limit_deg = max(_TUMBLE_DEG, allowed_deg + _BEYOND_TILT_LIMIT_DEG)
            text = f"the vehicle tumbled: it tilted by more than {limit_deg:.0f} degrees"
            yield from self._first(
                "firmware", text, "vehicle_attitude", tilts_deg > limit_deg, during
            )
        if "xyz[0]" in topics[name := "vehicle_angular_velocity"]:
            spinning = np.degrees(norms(topics.columns(name, "xyz", 3))) > _TUMBLE_DEG_S
            text = (
                f"the vehicle tumbled: it turned faster than {_TUMBLE_DEG_S:.0f} degrees a second"
            )
            yield from self._first("firmware", text, name, spinning, during)

    def _impacts(self) -> Iterator[Event]:
        topics, phases = self._topics, self._phases
        aloft = phases.in_air & ~self._touchdown
        for name, (field, sideways_m_s2, whole_m_s2) in _IMPACTS_M_S2.items():
            if f"{field}[0]" in topics[name]:
                forces = topics.columns(name, field, 3).astype(float)
                hit = (norms(forces[:, :2]) > sideways_m_s2) | (norms(forces) > whole_m_s2)
                for event in self._first("firmware", "", name, hit, aloft):
                    near = np.abs(topics[name]["time_s"] - event.time_s) < 0.2
                    text = f"an impact of {np.nanmax(norms(forces[near])) / 9.81:.1f} g"
                    yield event.model_copy(update={"text": text})
        for name in (POSITION, f"{POSITION}_groundtruth"):
            if topic := topics[name]:
                times_s, now = topic["time_s"], np.column_stack([topic[f"v{a}"] for a in "xyz"])
                jolts = now - interpolate(times_s - _JOLT_S, times_s, now)
                is_real = ~self._after_a_reset(name, times_s)
                text = f"an impact: the velocity jumped by over {_JOLT_M_S:g} m/s"
                hit = is_real & (norms(jolts[:, :2]) > _JOLT_M_S)
                yield from self._first("firmware", text, name, hit, phases.in_air)
                hit = is_real & (np.abs(jolts[:, 2]) > _JOLT_M_S)
                yield from self._first("firmware", text, name, hit, aloft)
                text = f"an impact: it came down at over {_HARD_LANDING_M_S:g} m/s"
                stops = interpolate(times_s + 0.3, times_s, now)[:, 2] < 0.5
                hit = is_real & stops & (now[:, 2] > _HARD_LANDING_M_S)
                yield from self._first("firmware", text, name, hit, phases.in_air)

    def _after_a_reset(self, name: str, times_s: Floats) -> Mask:
        counts = [
            self._topics.at(name, f"{axes}_reset_counter", times_s + shift_s)
            for shift_s in (-2 * _JOLT_S, _JOLT_S)
            for axes in ("vxy", "vz")
        ]
        return np.asarray((counts[0] != counts[2]) | (counts[1] != counts[3]))

    def _ending(self) -> Iterator[Event]:
        phases = self._phases
        wrong = phases.wrongly_landed
        kind: EventKind = "log" if (wrong & phases.moving).any() else "note"
        for time_s in phases.times_s[wrong][:1]:
            text = "PX4 reported a landing above the ground, which is judged as flight"
            yield Event(time_s=time_s, kind=kind, text=text)
        if phases.in_air[-1] and is_of_a_board(self._log):
            text = "the log stops in the air, as after a reset or a loss of power"
            yield Event(time_s=self._topics.end_s, kind="log", text=text)


def is_of_a_board(log: Any) -> bool:
    """A simulated flight is often stopped in the air, and its load is the host's."""
    info = log.msg_info_dict
    is_simulated = "SITL" in str(info.get("ver_hw", "SITL")).upper()
    return not is_simulated or info.get("sys_os_name") in ("NuttX", "QuRT")
