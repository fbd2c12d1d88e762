"""Turns the parts of a running flight into a flight record."""

import os
import time
from importlib import import_module
from statistics import median
from typing import Any

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.config._expectations import Entry
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import registry
from cbfgate.firmware.build import Build
from cbfgate.flight import _tables as tables
from cbfgate.flight._own_sender import OwnSender
from cbfgate.flight._parts import Parts
from cbfgate.flight._progress import PROGRESS_FILE as PROGRESS_FILE
from cbfgate.flight.calibration import calibration_s
from cbfgate.flight.plan import Plan
from cbfgate.record import data as record
from cbfgate.record.data import STATE, Camera, Event, Goal, Hazard, Header, Known, Record
from cbfgate.rigs._sensors import position_sources
from cbfgate.rigs.base import STEP_US, ULOG

_PROGRESS_INTERVAL_S = 0.25
_ROUNDS_IN_FLIGHT = 7
_MOST_LOOSE_ROWS, _LATEST_ROWS = 1000, 100  # the parts go on reading the latest
_CALLS_FOR_A_STALL = 20_000


class Recorder:
    def __init__(self, plan: Plan, session: Parts) -> None:
        self.plan = plan
        self.parts = session
        self.goals: list[Goal] = []
        self.is_drawn = False
        self.hazard: Hazard | None = None
        self.entry: Entry | None = None
        self.known: Known | None = None  # released; `entry` has replaced it
        self.is_shipped = False
        self.figures: dict[str, float] = {}
        self.slow_before_s: list[float] = []  # released, and no longer read
        self._packed: dict[str, list[Table]] = {name: [] for name in record.TABLES}
        self._calibrations_s = [calibration_s()]
        self._started = self._shown = time.monotonic()

    @property
    def session(self) -> Any:
        """The parts, under their released names."""
        return import_module("cbfgate.flight.session").Session.of(self.parts)

    @session.setter
    def session(self, session: Parts) -> None:
        self.parts = session

    def show_progress(self) -> bool:
        """Writes the flight's progress and packs its old rows if that is due, and says whether it
        was. Progress goes to a file, as the terminal may be another process's."""
        if is_due := time.monotonic() - self._shown > _PROGRESS_INTERVAL_S:
            self._shown = time.monotonic()
            self._calibrations_s.append(calibration_s(_ROUNDS_IN_FLIGHT))  # under the same load
            text = f"{self.plan.name} at {self.parts.account.time_s:.0f} s"
            # It only grows. Cutting it short first would make ext4 write it to the disk each time.
            file = os.open(self.plan.setup.folder / PROGRESS_FILE, os.O_WRONLY | os.O_CREAT, 0o666)
            os.write(file, text.encode(errors="replace"))
            os.close(file)
            for name, rows in self._rows().items():
                if len(rows) > _MOST_LOOSE_ROWS:  # as tuples they take seven times the memory
                    self._packed[name].append(tables.from_rows(name, rows[:-_LATEST_ROWS]))
                    del rows[:-_LATEST_ROWS]
        return is_due

    def lone_slow_calls_s(self) -> list[float]:
        """The times after take-off of the filter calls that were over budget. Empty if they are too
        many to blame on the host."""
        debug, budget_s = self._table("debug"), self.plan.setup.limits.budget_s
        slow_s = debug["time_s"][debug["duration_s"] > budget_s] - (
            self.parts.phase.airborne_s or 0
        )
        return slow_s.tolist() if len(slow_s) <= 2 + len(debug) // _CALLS_FOR_A_STALL else []

    def _logged_action_s(self) -> float:
        """The longest stretch for which a filter changed a command, where only the ULog shows that.
        The ULog is there once the rig is closed."""
        setup, filter_ = self.plan.setup, self.parts.filter
        flown, log = [filter_, *registry.beside(filter_, setup.parameters)], setup.folder / ULOG
        return max(each.longest_action_s(log) for each in flown) if log.exists() else 0.0

    def _rows(self) -> dict[str, list[tuple[Any, ...]]]:
        parts, monitor = self.parts, self.parts.monitor
        rows = (
            parts.account.truth_rows,
            monitor.estimate_rows,
            parts.debug_rows,
            parts.sensing.chunk_rows,
        )
        return dict(zip(record.TABLES, (*rows, parts.sensing.picture_rows), strict=True))

    def _table(self, name: str) -> Table:
        return np.concatenate([*self._packed[name], tables.from_rows(name, self._rows()[name])])

    def record(self) -> Record:
        parts = self.parts
        after_s = parts.account.time_s + 1e-3
        lacking = [
            Event(time_s=after_s, kind="scenario", text=text) for text in parts.account.shortfalls
        ]
        goals, sender_step_s = list(self.goals), None
        if isinstance(sender := parts.sensing, OwnSender) and sender.slowest[0]:
            goals, sender_step_s = goals + sender.missed_budget(), sender.slowest[0]
        header = header_of(self.plan, parts.phase.airborne_s, parts.account.events + lacking, goals)
        wall_seconds = round(time.monotonic() - self._started, 3)
        timing = {"wall_seconds": wall_seconds, "calibration_s": median(self._calibrations_s)}
        course = {
            "estimate_trusted_until_s": parts.upsets.estimate_trusted_until_s,
            "estimator_resets_s": list(parts.monitor.resets_s),
            "grounded_s": list(parts.phase.grounded_s),
            "modes": list(parts.watch.modes),
            "parameter_changes": list(parts.station.parameter_changes),
            "uptime_s": float(parts.setup.uptime_s),
            "sender_step_s": sender_step_s,
            "is_drawn": self.is_drawn,
            "hazard": self.hazard,
            "entry": self.entry,
            "known": self.known,
            "is_shipped": self.is_shipped,
            "figures": dict(self.figures),
            "logged_action_s": self._logged_action_s(),
            "unrepeatable": parts.account.unrepeatable,
        }
        made = {name: self._table(name) for name in record.TABLES}
        made["debug"] = parts.with_own_durations(made["debug"])
        made["commands"] = tables.command_table(*parts.monitor.targets())
        made = tables.coarser(made) if parts.setup.is_long else made
        if parts.companion:
            made["given_estimates"] = (
                np.array(parts.companion.estimate_rows).reshape(-1).view(STATE)
            )
        return Record(
            header.model_copy(update=timing | course), list(parts.scenery.obstacles), **made
        )


def header_of(
    plan: Plan, airborne_s: float | None, events: list[Event], goals: list[Goal]
) -> Header:
    setup = plan.setup
    options, sensor = setup.options, setup.vehicle.sensor
    flies_firmware = options.px4 and options.rig not in REHEARSALS
    lag_steps = Build.at(options.px4).release.attitude_lag_steps if flies_firmware else 0
    return Header(
        name=plan.name,
        rig=options.rig,
        filter=options.filter,
        world=setup.world.name,
        seed=options.seed,
        repeat=plan.repeat,
        parameters=setup.parameters,
        limits=options.settings.limits,
        camera=Camera(
            mount_frd_m=sensor.mount_frd.position_m.tolist(),
            axis_frd=sensor.mount_frd.rotation[:, 0].tolist(),
            rate_hz=sensor.rate_hz,
            max_range_m=sensor.max_range_m,
            noise_m=sensor.worst_error_m(options.settings.camera.noise_m),
        ),
        feed=options.settings.feed.model_dump(),
        expects=plan.expects,
        stress=plan.stress,
        position_sources=position_sources(setup),
        sensor_noise="quiet" if options.rig in REHEARSALS else options.settings.sensors.noise,
        is_sanitized=bool(options.px4) and options.px4 == options.sanitized_px4,
        not_judged=registry.of(options).not_judged(),
        airborne_s=airborne_s,
        attitude_lag_s=lag_steps * STEP_US / 1e6,
        wall_seconds=0.0,
        events=events,
        goals=goals,
    )
