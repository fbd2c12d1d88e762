"""PX4's position controller, started from the ELF on that ELF's own NuttX, uORB and parameters.

It is spoken to as on the aircraft, by topics and parameters, so nothing here knows the filter's
members or setters. Only the clock, the drivers and the scheduler are left out.
"""

import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from cbfgate.base.errors import InputError, RigError
from cbfgate.board.elf import Elf
from cbfgate.board.machine import HEAP, HEAP_BYTES, RETURN, Crash, Machine
from cbfgate.board.meter import Meter
from cbfgate.board.steps import Answer, Step
from cbfgate.world.frames import heading_rad

_HARDWARE = (
    r"(irq|clock|up|net|drivers|board_early)_initialize|arm_addregion|up_extraheaps_init"
    r"|arm_stack_color|group_setupidlefiles|hrt_call_(after|at|every)|hrt_cancel|work_queue"
)
_THREAD = r"pthread_start(up)?|_ZN3px4L?15WorkQueueRunnerEPv|_ZN3px49WorkQueue3RunEv"
_TOPICS = (
    *("tof_obstacles_chunk", "cbf_debug", "trajectory_setpoint", "vehicle_attitude"),
    *("vehicle_control_mode", "vehicle_land_detected", "vehicle_local_position"),
)
_UNSET = (math.nan,) * 3
_PARAM_TYPE_INT32, _PARAM_INVALID = 1, 0xFFFF
_STEP_S = 0.008
_SYSTICK_RELOAD, _TICK_HZ = 0xE000_E014, 1000.0

# Thumb code.
_RETURN_ZERO = (0x2000, 0x4770)  # movs r0, #0; bx lr
_JUMP = (0x4800, 0x4700)  # ldr r0, =word; bx r0
_LOAD_64_BITS = (0x4A01, 0xE9D2, 0x0100, 0x4770)  # ldr r2, =word; ldrd r0, r1, [r2]; bx lr
_STORE_TWO_WORDS = (0x4A02, 0x6002, 0x4A02, 0x600A, 0x4770)  # to [r0] and [r1]


class PositionController:
    def __init__(self, elf: Elf, processor: str) -> None:
        self.machine = machine = Machine(elf)
        self.meter = Meter(machine, processor, elf.find(r"_ZNK?15CBFSafetyFilter.*"))
        self.callers = [(elf.function_at(f)[2], self.meter.frame_bytes(f)) for f in _thread(elf)]
        self.queue, self.queue_stack_bytes = "", 0
        self.unknown_parameters: set[str] = set()
        self._function = cache(self._look_up)
        self._text = cache(lambda text: machine.store(text.encode() + b"\0"))
        self._function("mc_pos_control_main")
        self._layouts = _layouts(elf)
        self._clock, self._buffer = machine.store(bytes(8)), machine.store(bytes(4096))
        self._handles: dict[str, int] = {}
        self._module = 0
        try:
            self._boot()
        except Crash as crash:
            raise RigError(f"in the emulator, NuttX or PX4's start-up {crash}") from None
        self._booted = machine.snapshot()

    def start(self, parameters: Mapping[str, float], time_s: float) -> None:
        machine = self.machine
        machine.restore(self._booted)
        self._set_clock(time_s - 3 * _STEP_S)
        for name, value in parameters.items():
            self._set_parameter(name, value)
        machine.write(self._buffer, struct.pack("<3I", *map(self._text, ("", "start")), 0))
        self._call("mc_pos_control_main", 2, self._buffer)
        self._note_work_item()
        # Up to v1.14, the third argument is the length of the queue.
        self._handles = {
            topic: self._call("orb_advertise(_queue)?", self._meta(topic), 0, 1)
            for topic in _TOPICS
        }
        # Armed and in the air in a manual mode, the controller skips its take-off.
        self._publish("vehicle_land_detected")
        self._publish("cbf_debug")  # which has no buffer until then
        self._publish("vehicle_control_mode", flag_armed=True)
        self._run(Step(time_s - 2 * _STEP_S, _UNSET, _UNSET, (1, 0, 0, 0), _UNSET))
        modes = ("multicopter_position_control", "control_acceleration", "control_attitude")
        flags = {f"flag_{mode}_enabled": True for mode in modes}
        self._publish("vehicle_control_mode", flag_armed=True, **flags)

    def step(self, step: Step) -> Answer:
        self._run(step)
        blocks = self.machine.blocks.copy()
        self.machine.write(self._buffer, bytes(4))  # the generation that was last read
        copy = r"_ZN4uORB7Manager13orb_data_copy.*"
        self._call(copy, self._handles["cbf_debug"], self._buffer + 8, self._buffer, 0)
        layout = self._layouts["cbf_debug"]
        debug = np.frombuffer(self.machine.read(self._buffer + 8, layout.itemsize), layout)[0]
        return Answer(float(debug["h"]), debug["input"], debug["output"], blocks)

    def heap_bytes(self) -> int:
        """As NuttX's allocator counts them."""
        heap = self.machine.word(self.machine.elf.symbols["g_mmheap"])
        self._call("mm_mallinfo", heap, self._buffer)
        *_, used_bytes = struct.unpack("<5i", self.machine.read(self._buffer, 20))
        return int(used_bytes)

    def clock_hz(self) -> float:
        """From the period that NuttX gives its tick."""
        self._call("up_timer_initialize")
        return (self.machine.word(_SYSTICK_RELOAD) + 1) * _TICK_HZ

    def _boot(self) -> None:
        machine, elf = self.machine, self.machine.elf
        machine.replace(elf.find(_HARDWARE), _RETURN_ZERO)
        machine.replace([self._function("_ZN3px421WorkQueueFindOrCreate.*")], _RETURN_ZERO)
        machine.replace([self._function("hrt_absolute_time")], _LOAD_64_BITS, self._clock)
        machine.replace([self._function("up_allocate_heap")], _STORE_TWO_WORDS, HEAP, HEAP_BYTES)
        machine.replace([self._function("nx_bringup")], _JUMP, RETURN | 1)
        self._call("nx_start")
        for entry in range(elf.symbols.get("_sinit", 0), elf.symbols.get("_einit", 0), 4):
            with suppress(Crash):  # a driver's constructor may wait for its hardware
                machine.call(machine.word(entry))
        self._call("uorb_start")
        self._call("param_init")

    def _note_work_item(self) -> None:
        """The object, and the queue that it asked for, are the arguments of its constructor."""
        machine, blocks = self.machine, self.machine.blocks
        constructors = machine.elf.find(r"_ZN3px48WorkItemC\dEPKcRKNS_11wq_config_tE")
        items = blocks["r0"][np.isin(blocks["address"], constructors)]
        asked = blocks["r0"][
            blocks["address"] == self._function("_ZN3px421WorkQueueFindOrCreate.*")
        ]
        if not len(items) or not len(asked):
            raise RigError("mc_pos_control does not start on a work queue in the emulator")
        self._module = int(items[0])
        name, self.queue_stack_bytes = struct.unpack("<IH", machine.read(int(asked[0]), 6))
        self.queue = machine.read(name, 64).partition(b"\0")[0].decode(errors="replace")

    def _run(self, step: Step) -> None:
        self._set_clock(step.time_s)
        for chunk in step.chunks:
            x, y, z = chunk["points_frd_m"].T
            self._publish(
                "tof_obstacles_chunk",
                points_x=x,
                points_y=y,
                points_z=z,
                chunk_id=chunk["index"],
                num_chunks=min(-(-int(chunk["total"]) // len(x)), 255),
                num_points_chunk=chunk["count"],
                num_points_total=chunk["total"],
            )
        self._publish("vehicle_attitude", q=step.attitude_wxyz)
        state = (*step.position_ned_m, *step.velocity_ned_m_s)
        self._publish(
            "vehicle_local_position",
            **dict(zip(("x", "y", "z", "vx", "vy", "vz"), state, strict=True)),
            **dict.fromkeys(("xy_valid", "z_valid", "v_xy_valid", "v_z_valid"), True),
            heading=heading_rad(step.attitude_wxyz),
        )
        # With an acceleration alone, the PID adds nothing, and the filter is given just that.
        unset = {"position": _UNSET, "velocity": _UNSET, "yaw": math.nan, "yawspeed": math.nan}
        self._publish("trajectory_setpoint", acceleration=step.nominal_ned_m_s2, **unset)
        self._call(r"_ZThn\d+_N26MulticopterPositionControl3RunEv", self._module)

    def _set_clock(self, time_s: float) -> None:
        self.machine.write(self._clock, struct.pack("<Q", max(1, round(time_s * 1e6))))

    def _set_parameter(self, name: str, value: float) -> None:
        handle = self._call("param_find", self._text(name)) & 0xFFFF
        if handle == _PARAM_INVALID:
            self.unknown_parameters.add(name)
            return
        is_integer = self._call("param_type", handle) == _PARAM_TYPE_INT32
        packed = struct.pack("<i", int(value)) if is_integer else struct.pack("<f", value)
        self.machine.write(self._buffer, packed)
        self._call("param_set_no_notification", handle, self._buffer)

    def _publish(self, topic: str, **fields: Any) -> None:
        message = np.zeros((), self._layouts[topic])
        now_us = int.from_bytes(self.machine.read(self._clock, 8), "little")
        for name, value in (fields | {"timestamp": now_us, "timestamp_sample": now_us}).items():
            if name in (message.dtype.names or ()):
                message[name] = value
        self.machine.write(self._buffer, message.tobytes())
        publish = "_ZN4uORB7Manager11orb_publish.*"
        self._call(publish, self._meta(topic), self._handles[topic], self._buffer)

    def _meta(self, topic: str) -> int:
        return self.machine.elf.symbols[f"__orb_{topic}"]

    def _call(self, pattern: str, *arguments: int) -> int:
        return self.machine.call(self._function(pattern), *arguments)

    def _look_up(self, pattern: str) -> int:
        if not (found := self.machine.elf.find(pattern)):
            raise RigError(
                f"{self.machine.elf.path} has no function like {pattern}. cbfgate runs PX4 v1.14 "
                "and later, in a flat build without link-time optimisation"
            )
        return found[0]


def _thread(elf: Elf) -> list[int]:
    order = ("pthread_start", "pthread_startup", "px4::WorkQueueRunner", "px4::WorkQueue::Run")
    return sorted(elf.find(_THREAD), key=lambda f: order.index(elf.function_at(f)[2]))


def _layouts(elf: Elf) -> dict[str, np.dtype[Any]]:
    if "__orb_cbf_debug" not in elf.symbols or not elf.holds(b"CBF_ENABLED\0"):
        raise InputError(f"{elf.path} is not PX4 with the CBF safety filter")
    found = elf.structs("/mc_pos_control/", {f"{topic}_s" for topic in _TOPICS})
    if missing := [topic for topic in _TOPICS if f"{topic}_s" not in found]:
        raise InputError(
            f"{elf.path} has no debug data on {missing[0]} in mc_pos_control; name the ELF as "
            "PX4's build leaves it"
        )
    return {topic: found[f"{topic}_s"] for topic in _TOPICS}
