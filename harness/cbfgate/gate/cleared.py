"""The parameters that a run clears: those that were flown, with speeds held to what was flown."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import norms
from cbfgate.config import derived
from cbfgate.config.parameters import (
    FIRMWARE_DEFAULTS,
    HARDENED_DEFAULTS,
    PAPER_TUNING,
    is_applied,
    is_of_another_release,
)
from cbfgate.gate.folder import RunFolder
from cbfgate.rigs.model import defaults as model
from cbfgate.verdict.run import RunVerdict

_DEFINITION = re.compile(rb"^PARAM_DEFINE_(FLOAT|INT32)\(\s*(\w+)\s*,\s*([^)\s]+?)[fF]?\s*\)", re.M)
_LEVEL, _UP, _DOWN = "MPC_XY_VEL_MAX", "MPC_Z_VEL_MAX_UP", "MPC_Z_VEL_MAX_DN"
# A lower value of one of these only keeps the aircraft to a part of what was flown.
_SPEEDS = {_LEVEL, _UP, _DOWN, "MPC_XY_CRUISE", "MPC_VEL_MANUAL", "MPC_Z_V_AUTO_UP"}
_SPEEDS |= {"MPC_Z_V_AUTO_DN", "MPC_VEL_MAN_BACK", "MPC_VEL_MAN_SIDE"}
_SPEED_DEFAULTS = {"MPC_XY_CRUISE": 5.0, "MPC_VEL_MAN_BACK": -1.0, "MPC_VEL_MAN_SIDE": -1.0}
_SPEED_STEP_M_S, _TRACKING = 0.5, 1.05
_CONSOLE_ROUNDING = 5.1e-5  # `param show` prints four decimals


class Cleared:
    def __init__(self, run: RunVerdict, run_dir: Path, tree: Path) -> None:
        self._run = run
        self._in_source = _defaults_in(tree)
        self._defaults = (
            _SPEED_DEFAULTS | model.parameters(run.filter) | FIRMWARE_DEFAULTS | self._in_source
        )
        self._base = PAPER_TUNING | (HARDENED_DEFAULTS if run.filter == "hardened" else {})
        self._set = run.tuning or self._base | run.params
        self._flown = derived.settled(self._defaults | self._set)
        self._reached_m_s = _reached_m_s(run, run_dir)
        self._limits_m_s = {name: _as_a_limit(v) for name, v in self._reached_m_s.items()}
        for name in (_UP, _DOWN):  # see `caveats`
            self._limits_m_s[name] = max(self._limits_m_s[name], self._defaults[name])

    def parameters(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """What the aircraft must be given, in the firmware's types."""
        values = {name: value for name, value in self._set.items() if is_applied(name)}
        given = derived.settled({**self._flown, **wanted})
        values |= {name: given[name] for name in _SPEEDS if name in wanted and name in given}
        values |= {name: min(given[name], limit) for name, limit in self._limits_m_s.items()}
        for master in ("MPC_XY_VEL_ALL", "MPC_Z_VEL_ALL"):  # it would overwrite the limits
            led = derived.set_by(master, self._flown)
            values = led | values | ({master: -abs(self._flown[master]) or -1.0} if led else {})
        held = derived.settled(self._defaults | values)
        return {
            name: (int if isinstance(self._defaults.get(name), int) else float)(held[name])
            for name in sorted(values)
        }

    def objections(self, wanted: Mapping[str, float], is_all: bool) -> list[str]:
        """With `is_all`, the aircraft has the firmware's defaults for whatever is not wanted.
        Without, it is given the cleared file for those that the user did not choose."""
        base = {k: v for k, v in self._base.items() if k in self._set}
        base |= {k: min(v, self._defaults[k]) for k, v in self._limits_m_s.items()}
        given = {name: value for name, value in wanted.items() if not self._is_absent(name)}
        if is_all:  # a sensor's parameter may have been set for the simulated one alone
            base = {name: value for name, value in self._set.items() if not is_applied(name)}
        return list(self._compare(base | given, "is to be flashed at", wanted))

    def objections_to_aircraft(self, held: Mapping[str, float]) -> Iterator[str]:
        """PX4 lists only the parameters that a running module uses."""
        for name in sorted(self._set.keys() - held.keys()):
            if name.startswith("CBF_"):
                yield f"{name} was flown, and the aircraft has no such parameter"
        for name in sorted(held.keys() - self._flown.keys()):
            if name.startswith("CBF_"):
                yield f"the aircraft has {name}, and the flown firmware has no such parameter"
        known = {k: v for k, v in held.items() if is_applied(k) and k in self._flown}
        yield from self._compare(self._set | known, "the aircraft has", held)

    def caveats(self) -> list[str]:
        found = [
            f"{name} allows {allowed:g} m/s, and {self._reached_m_s[name]:.1f} m/s was flown."
            for name, allowed in self.parameters({}).items()
            if name in (_UP, _DOWN) and allowed > _TRACKING * self._reached_m_s[name]
        ]
        if hardware := [f"{k}={v:g}" for k, v in self._set.items() if not is_applied(k)]:
            found.append(f"Flown, but of the hardware and so not written: {' '.join(hardware)}")
        return found

    def _is_absent(self, name: str) -> bool:
        """From this firmware, so that neither it nor the aircraft would take it."""
        if name in self._flown:
            return False
        is_retired = bool(self._in_source) and is_applied(name) and is_of_another_release(name)
        return name in self._run.left_out or is_retired

    def _compare(
        self, given: Mapping[str, float], verb: str, named: Mapping[str, float]
    ) -> Iterator[str]:
        now = derived.settled({**self._defaults, **given})
        # As flown, had the speed limits been those of the aircraft.
        lowered = {name: min(self._flown[name], now[name]) for name in self._limits_m_s}
        then = derived.settled(self._flown | dict.fromkeys(derived.MASTERS, -1.0) | lowered)
        then |= {name: self._flown[name] for name in derived.MASTERS if name in self._flown}
        leaders = {k: master for master in derived.MASTERS for k in derived.set_by(master, now)}

        def stated(name: str) -> str:
            if name not in now:
                return "its default"
            if name in leaders:
                return f"{now[name]:g}, through {leaders[name]}"
            return f"{now[name]:g}" + ", the firmware's default" * (name not in {*named, *given})

        for name in sorted(then.keys() | now.keys()):
            was, value = then.get(name, math.nan), now.get(name, math.nan)
            if name in self._limits_m_s and not value <= self._limits_m_s[name] + 1e-4:
                yield (
                    f"{name} lets the aircraft leave the envelope: at most "
                    f"{self._limits_m_s[name]:g} m/s is cleared, and {verb} {stated(name)}"
                ).replace("and is to", "and it is to")
            elif not (
                math.isclose(was, value, rel_tol=1e-6, abs_tol=_CONSOLE_ROUNDING)
                or (name in _SPEEDS and value > 0 and (value < was or was < 0))
                or name in ("MPC_XY_VEL_ALL", "MPC_Z_VEL_ALL")  # judged by what they set
                or (name in derived.MASTERS and not (was >= 0 or value >= 0))
            ):
                before = f"{was:g}" if name in then else "its default"
                yield f"{name} was flown at {before}, and {verb} {stated(name)}"


def _defaults_in(tree: Path) -> dict[str, float]:
    found: dict[str, float] = {}
    for path in sorted((tree / "src").rglob("*param*.c")):
        with suppress(OSError):
            for kind, name, value in _DEFINITION.findall(path.read_bytes()):
                with suppress(ValueError):
                    found[name.decode()] = int(value) if kind == b"INT32" else float(value)
    return {name: value for name, value in found.items() if is_applied(name)}


def _as_a_limit(reached_m_s: float) -> float:
    """A vehicle that is told 3 m/s flies a little more or less than that."""
    return math.floor(reached_m_s * _TRACKING / _SPEED_STEP_M_S) * _SPEED_STEP_M_S


def _reached_m_s(run: RunVerdict, run_dir: Path) -> dict[str, float]:
    """By the parameter that limits it. A verdict with no envelope is measured from its records."""
    envelope = getattr(run, "envelope", {})
    if "speed_m_s" in envelope and "climb_m_s" in envelope:
        low, high = map(float, envelope["climb_m_s"])
        return {_LEVEL: float(envelope["speed_m_s"][1]), _UP: max(high, 0), _DOWN: max(-low, 0)}
    velocities = [np.zeros((1, 3))]
    for flight in run.flights:
        if flight.verdict == "pass" and flight.expects == "intervention" and not flight.stress:
            record = RunFolder(run_dir).record(flight.name)
            if record:
                flown = record.path[record.path["time_s"] >= record.airborne_s]
                velocities.append(flown["velocity_ned_m_s"])
    every = np.vstack(velocities)
    level, down = norms(every[:, :2]), every[:, 2]
    return {_LEVEL: float(level.max()), _UP: abs(float(down.min())), _DOWN: float(down.max())}
