"""The parameters that a run clears: those that were flown, with speeds held to what was flown."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import norms
from cbfgate.conducting.folder import RunFolder
from cbfgate.config import derived, releases
from cbfgate.config._flown import can_be_flown, is_of_the_site
from cbfgate.config._least_limits import LEAST_LIMITS
from cbfgate.config.aircraft_parameters import is_compared, is_hardware, is_setup
from cbfgate.config.parameters import (
    is_applied,
    is_of_a_filter,
    is_of_another_release,
)
from cbfgate.filters import registry
from cbfgate.flashing.flown import Flown, read_flown
from cbfgate.verdict.run import RunVerdict

_LEVEL, _UP, _DOWN = "MPC_XY_VEL_MAX", "MPC_Z_VEL_MAX_UP", "MPC_Z_VEL_MAX_DN"
# A lower value of one of these only keeps the aircraft to a part of what was flown.
_SPEEDS = {_LEVEL, _UP, _DOWN, "MPC_XY_CRUISE", "MPC_VEL_MANUAL", "MPC_Z_V_AUTO_UP"}
_SPEEDS |= {"MPC_Z_V_AUTO_DN", "MPC_VEL_MAN_BACK", "MPC_VEL_MAN_SIDE"}
_SPEED_STEP_M_S, _TRACKING = 0.5, 1.05
_CONSOLE_ROUNDING = 5.1e-5  # `param show` prints four decimals
_UNKNOWN = "the flights do not show which parameters they held"


class Cleared:
    """The parameters that a run clears, and the comparison of an aircraft's with them. `accepted`
    names parameters that the flights do not cover, and that the user answers for."""

    def __init__(
        self,
        run: RunVerdict,
        run_dir: Path,
        tree: Path,
        flown: Flown | None = None,
        accepted: Collection[str] = (),
    ) -> None:
        flown = flown or read_flown(run, run_dir)
        self._run, self._accepted = flown.run, {name.upper() for name in accepted}
        self._in_use = flown.parameters
        self._defaults = run.defaults | flown.defaults
        self._base = dict(
            registry.of_record(run.filter).tuning_for(releases.of_build(self._defaults))
        )
        self._flown = derived.settled(self._defaults | self._in_use)
        self._set = {
            k: self._flown[k] for k in run.tuning or self._base | run.params if k in self._flown
        }
        self._reached_m_s = _reached_m_s(flown.run, run_dir) if self._in_use else {}
        self._limits_m_s = {name: _as_a_limit(v) for name, v in self._reached_m_s.items()}
        for name in self._limits_m_s.keys() & {_UP, _DOWN}:  # see `caveats`
            self._limits_m_s[name] = max(self._limits_m_s[name], self._defaults[name])
        self.waived: list[str] = []  # what the comparisons so far have let through, in words

    @property
    def required(self) -> list[str]:
        """The names of the parameters that a connected aircraft must report."""
        return sorted(filter(is_compared, self._in_use))

    def parameters(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """What the aircraft must be given, in the firmware's types and in the order of loading."""
        values = {
            name: value
            for name, value in self._flown.items()
            if is_compared(name) and (name in self._set or not _same(value, self._defaults[name]))
        }
        values |= {name: value for name, value in self._set.items() if _is_the_aircrafts(name)}
        given = derived.settled({**self._flown, **wanted})
        values |= {name: given[name] for name in _SPEEDS if name in wanted and name in self._flown}
        values |= {name: min(given[name], limit) for name, limit in self._limits_m_s.items()}
        for danger in (each for each in self._run.card.dangers if each.parameter in values):
            safe = max(danger.safe or 0.0, LEAST_LIMITS.get(danger.parameter, _SPEED_STEP_M_S))
            values[danger.parameter] = min(values[danger.parameter], safe)
        # One that is on would overwrite the limits, and has left its values in others.
        for master in self._flown.keys() & derived.MASTERS:
            led = derived.set_by(master, {master: 1.0}).keys() & self._flown.keys()
            values = {name: self._flown[name] for name in (master, *led)} | values
            if master != "SYS_VEHICLE_RESP":
                values[master] = -abs(self._flown[master]) or -1.0
        held = derived.settled(self._defaults | values)
        return {
            name: (int if isinstance(self._defaults[name], int) else float)(held[name])
            for name in sorted(values, key=lambda name: (name not in derived.MASTERS, name))
        }

    def objections(
        self, wanted: Mapping[str, float], is_all: bool, others: Mapping[str, float] | None = None
    ) -> list[str]:
        """Objections to flashing with the `wanted` parameters.

        With `is_all`, the aircraft has the firmware's defaults for whatever is neither wanted nor
        among a file's `others`. Without, it is given the cleared file for those not chosen.
        """
        if not self._in_use:
            return [_UNKNOWN]
        if is_all:  # a sensor's parameter may have been set for the simulated one alone
            base = {name: value for name, value in self._flown.items() if not is_compared(name)}
        else:
            base = {k: v for k, v in self._flown.items() if k not in self._set}
            base |= {k: v for k, v in self._base.items() if k in self._set}
            base |= {k: min(v, self._defaults[k]) for k, v in self._limits_m_s.items()}
        given = self._compared(others or {}) | dict(wanted)
        if absent := sorted(name for name in given if self._is_absent(name, name not in wanted)):
            self.waived.append(f"Left out, as this firmware lacks them: {' '.join(absent)}")
        given = {name: value for name, value in given.items() if name not in absent}
        return list(self._compare(base | given, "is to be flashed at", given))

    def objections_to_aircraft(self, held: Mapping[str, float]) -> Iterator[str]:
        if not self._in_use:
            yield _UNKNOWN
            return
        for name in self.required:
            if name not in held:
                text = (
                    f"{name} was flown at {self._flown[name]:g}, and the aircraft does not tell it"
                )
                yield from self._unless_accepted(name, text)
        yield from self._compare(self._flown | self._compared(held), "the aircraft has", held)

    def remedy(self, objections: Sequence[str]) -> str:
        """What to do about those objections that are to a parameter's value; "" if none is."""
        values = self._flown | self.parameters({}) if self._in_use else {}
        names = dict.fromkeys(objection.partition(" ")[0] for objection in objections)
        if not (listed := [f"{name}={values[name]:.7g}" for name in names if name in values]):
            return ""
        return (
            f"Next, give the aircraft {' '.join(listed)}, and verify again. To keep a tuning of "
            "your own instead, fly the gate with it."
        )

    def caveats(self) -> list[str]:
        found = [
            f"{name} allows {allowed:g} m/s, and {self._reached_m_s[name]:.1f} m/s was flown."
            for name, allowed in self.parameters({}).items()
            if name in (_UP, _DOWN) and allowed > _TRACKING * self._reached_m_s[name]
        ]
        if hardware := [
            f"{k}={v:g}" for k, v in self._set.items() if not (is_compared(k) or can_be_flown(k))
        ]:
            found.append(f"Flown, but of the hardware and so not written: {' '.join(hardware)}")
        return found + list(dict.fromkeys(self.waived))

    def _compared(self, values: Mapping[str, float]) -> dict[str, float]:
        """The values to compare: all but those of the aircraft's own hardware and set-up."""
        own = {
            name
            for name in values
            if (is_hardware(name) or is_setup(name))
            and not (is_applied(name) and name in self._flown)
        }
        untested = [
            f"{name}={values[name]:g}"
            for name in sorted(filter(is_setup, own & self._in_use.keys()))
            if not any(_same(values[name], v[name]) for v in (self._flown, self._defaults))
        ]
        if own:
            self.waived.append(f"{len(own)} parameters are the aircraft's own, and not compared.")
        if untested:
            self.waived.append(f"Of the aircraft's own, not as flown: {' '.join(untested)}")
        return {name: value for name, value in values.items() if name not in own}

    def _is_absent(self, name: str, is_exported: bool) -> bool:
        """Whether this firmware is known to lack the parameter, so that its value has no effect."""
        if name in self._flown:
            return False
        if is_applied(name):
            return name in self._run.left_out or is_of_another_release(name)
        if "_" not in name:  # no parameter, but a sheet's total
            return is_exported
        # Its module was flown, and would have had it.
        family = name.partition("_")[0] + "_"
        return is_exported and any(other.startswith(family) for other in self._in_use)

    def _unless_accepted(self, name: str, objection: str) -> Iterator[str]:
        if is_of_a_filter(name) or (name in self._flown and is_applied(name)):
            yield objection
        elif name in self._accepted:
            self.waived.append(f"Accepted by you: {objection}.")
        else:
            yield f"{objection}. If that is safe, pass --accept {name}"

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
            if math.isnan(now[name]):
                return "a value that is not one number"
            if name in leaders:
                return f"{now[name]:g}, through {leaders[name]}"
            if name not in {*named, *given}:
                return f"{now[name]:g}, the firmware's default"
            return f"{now[name]:g}"

        for name in sorted(then.keys() | now.keys()):
            was, value = then.get(name, math.nan), now.get(name, math.nan)
            if name in self._limits_m_s and not value <= self._limits_m_s[name] + 1e-4:
                yield (
                    f"{name} lets the aircraft leave the envelope: at most "
                    f"{self._limits_m_s[name]:g} m/s is cleared, and {verb} {stated(name)}"
                ).replace("and is to", "and it is to")
            elif not (
                _same(was, value)
                or (name in _SPEEDS and value > 0 and (value < was or was < 0))
                or name in ("MPC_XY_VEL_ALL", "MPC_Z_VEL_ALL")  # judged by what they set
                or (name in derived.MASTERS and not (was >= 0 or value >= 0))
            ):
                before = f"was flown at {was:g}" if name in then else "is not in the flown firmware"
                yield from self._unless_accepted(
                    name, f"{name} {before}, and {verb} {stated(name)}"
                )


def _is_the_aircrafts(name: str) -> bool:
    """Whether a parameter that was set for the flights is to be on the aircraft too."""
    return can_be_flown(name) and not is_of_the_site(name)


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6, abs_tol=_CONSOLE_ROUNDING)


def _as_a_limit(reached_m_s: float) -> float:
    """The speed limit that a flown speed clears: 5% more, rounded down to 0.5 m/s. So 2.9 m/s
    clears 3.0, since a vehicle that is told 3 m/s flies a little more or less than that."""
    return math.floor(reached_m_s * _TRACKING / _SPEED_STEP_M_S) * _SPEED_STEP_M_S


def _reached_m_s(run: RunVerdict, run_dir: Path) -> dict[str, float]:
    """The greatest level, climb and descent speeds that were flown, by the parameter that limits
    each. A verdict with no envelope is measured from its records."""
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
