"""What a reviewer looks for in a log, beside the filter's own figures.

An event of the kind "firmware" fails the flight, a "log" makes it inconclusive, and a "note" is
only listed.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cbfgate.base.arrays import Mask, norms
from cbfgate.record.data import Event, EventKind
from cbfgate.record.log_ground import Ground
from cbfgate.record.log_impacts import blind_spots, impacts
from cbfgate.record.log_phases import POSITION, Phases
from cbfgate.record.log_topics import Topics

TOPICS = [
    *("vehicle_status", "actuator_armed", "failure_detector_status", "failsafe_flags", "cpuload"),
    *("task_stack_info", "vehicle_acceleration", "sensor_combined", "vehicle_angular_velocity"),
]
_ALARMING = re.compile(
    r"terminat|kill[ -](switch )?engaged|(attitude|motor|critical|esc) failure|parachute deploy",
    re.I,
)
_BROKEN = re.compile(r"\bQP (failed|could not)|alloc\w* fail|out of memory", re.I)
_STACK = re.compile(r"low on stack(?:\D*(\d+) bytes)?|stack overflow", re.I)
# The position controller has failsafes of its own, which no flag shows.
_FAILSAFE = re.compile(r"failsafe(:| activated| enabled)|invalid setpoints", re.I)
_CRITICAL_LEVEL, _ERROR_LEVEL = ord("2"), ord("3")
# PX4 warns under 300 spare bytes, which stock tasks reach on healthy boards.
_WARNED_STACK_BYTES, _LOW_STACK_BYTES = 300, 100
_FILTERS_TASK = re.compile(r"nav_and_contr|mc_pos_control|cbf", re.I)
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


class Review:
    def __init__(self, log: Any, topics: Topics, phases: Phases) -> None:
        self._log, self._topics, self._phases = log, topics, phases
        # A landing is no excuse: a vehicle that tips over does it with the motors running.
        self._powered = phases.in_air | (phases.within(phases.in_air, 0, 3) & phases.armed)
        self._ground = Ground.of(topics, phases, may_be_cut=is_of_a_board(log))
        self._aloft = ~self._ground.resting

    def events(self) -> Iterator[Event]:
        yield from self._crashes()
        yield from self._messages()
        yield from self._resources()
        yield from self._failsafes()
        yield from self._tumbles()
        yield from impacts(self._topics, self._phases, self._ground)
        yield from self._ending()
        if is_of_a_board(self._log):
            yield from blind_spots(self._topics)

    def _first(self, kind: EventKind, text: str, name: str, hit: Mask, during: Mask) -> list[Event]:
        """An event for the topic's first sample that is a `hit` while `during` holds, if any. `hit`
        has a value for each sample, and `during` one for each time of the phases."""
        times_s = self._topics[name]["time_s"]
        found_s = times_s[hit & self._phases.at(during, times_s)]
        return [Event(time_s=float(time_s), kind=kind, text=text) for time_s in found_s[:1]]

    def _raised(self, kind: EventKind, text: str, name: str, *fields: str) -> list[Event]:
        topic = self._topics[name]
        flags = [topic[field] != 0 for field in fields if field in topic]
        return self._first(kind, text, name, np.any(flags, axis=0), self._aloft) if flags else []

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
            is_aloft = self._phases.at(self._aloft, np.array([time_s]))[0]
            kind: EventKind
            if stack := _STACK.search(words):
                kind = _stack_kind(words, int(stack[1] or 0))
            elif flying and _BROKEN.search(words):
                kind = "firmware"
            elif flying and (_ALARMING.search(words) or message.log_level <= _CRITICAL_LEVEL):
                kind = "firmware" if is_aloft else "note"
            elif flying and _FAILSAFE.search(words):
                kind = "log" if is_aloft else "note"
            elif flying and message.log_level <= _ERROR_LEVEL:
                kind = "note"
            else:
                continue
            if (gist := kind + re.sub(r"\d+", "", words)) not in seen:
                seen.add(gist)
                yield Event(time_s=time_s, kind=kind, text=f"PX4 said: {words}")

    def _resources(self) -> Iterator[Event]:
        stacks = self._topics["task_stack_info"]
        spare_bytes, seen = stacks.get("stack_free", np.empty(0)), set()
        for row in np.argsort(spare_bytes)[: (spare_bytes < _WARNED_STACK_BYTES).sum()]:
            letters = [int(v[row]) % 256 for k, v in stacks.items() if k.startswith("task_name")]
            task = bytes(letters).partition(b"\0")[0].decode(errors="replace")
            if task not in seen:
                seen.add(task)
                text = f"{task} had {spare_bytes[row]} bytes of stack left"
                kind = _stack_kind(task, spare_bytes[row])
                yield Event(time_s=float(stacks["time_s"][row]), kind=kind, text=text)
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
        kills = ["manual_lockdown", "kill", *([] if is_hitl else ["lockdown"])]
        killed = "the motors were killed in the air (lockdown)"
        yield from self._raised("firmware", killed, "actuator_armed", *kills)
        for field, what in _FAILURES.items():
            text = f"PX4's failure detector saw {what}"
            yield from self._raised("firmware", text, "failure_detector_status", field)
        detected = "PX4's failure detector fired"
        yield from self._raised("log", detected, "vehicle_status", "failure_detector_status")
        falling = "the vehicle was in free fall"
        if (falls := topics[name := "vehicle_land_detected"].get("freefall")) is not None:
            yield from self._first("firmware", falling, name, falls != 0, phases.in_air)
        for event in self._raised("log", "PX4 went into failsafe", "vehicle_status", "failsafe"):
            yield event.model_copy(update={"text": event.text + self._causes(event.time_s)})
        if (modes := topics["vehicle_status"].get("nav_state")) is not None:
            blind = "PX4 went into its blind descent, a failsafe"
            yield from self._first("log", blind, "vehicle_status", modes == _DESCEND, self._aloft)
            yield from self._first(
                "firmware", ended, "vehicle_status", modes == _TERMINATION, self._aloft
            )
        # PX4 reports a landing as it disarms, so what counts is the moment before.
        dropped = phases.armed[:-1] & ~phases.armed[1:] & self._aloft[:-1]
        for time_s in phases.times_s[1:][dropped][:1]:
            yield Event(time_s=time_s, kind="firmware", text="the vehicle was disarmed in the air")
        if "v_xy_valid" in (position := topics[POSITION]):
            lost = (position["v_xy_valid"] == 0) | ~np.isfinite(position["vx"])
            field = "flag_multicopter_position_control_enabled"
            needed = self._aloft & topics.flag("vehicle_control_mode", field, phases.times_s)
            text = "the velocity estimate, which the filter relies on, was not valid"
            yield from self._first("log", text, POSITION, lost, needed)

    def _causes(self, time_s: float) -> str:
        """The failsafe flags that rose in the 10 s before, as text to append to a message."""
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


def _stack_kind(task: str, spare_bytes: int) -> EventKind:
    """The kind of event for a task that is low on stack: under 100 spare bytes fails the flight.
    For the filter's own task any warning does, since its deepest call may be yet to come."""
    return "firmware" if spare_bytes < _LOW_STACK_BYTES or _FILTERS_TASK.search(task) else "note"


def is_of_a_board(log: Any) -> bool:
    """Whether the log is from real hardware. A simulated flight is judged apart, since it is often
    stopped in the air, and its load is the host's."""
    info = log.msg_info_dict
    is_simulated = "SITL" in str(info.get("ver_hw", "SITL")).upper()
    return not is_simulated or info.get("sys_os_name") in ("NuttX", "QuRT")
