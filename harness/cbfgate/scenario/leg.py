"""What `drone.fly` returns: the true motion over that stretch, and ways to demand things of it."""

import math
from functools import cached_property

import numpy as np

from cbfgate.base.arrays import Floats, Table, interpolate, norms
from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.filters._companion import FIRMWARE_RATE_HZ, CompanionFilter, report_name
from cbfgate.flight.recorder import Recorder
from cbfgate.record.data import Goal, Record
from cbfgate.verdict.explain import explain


class NotPassed(AssertionError):
    """The checks did not pass. The flight's result already says why."""


class Crashed(NotPassed):
    """Ends a scenario that is still waiting after a crash, when simulated time has stopped."""


class Flight:
    def __init__(self, recorder: Recorder, start_s: float, end_s: float) -> None:
        self._recorder = recorder
        self.start_s = start_s
        self.end_s = end_s

    @cached_property
    def record(self) -> Record:
        """The record of the whole flight, from the autopilot's start."""
        return self._recorder.record()

    @property
    def truth(self) -> Table:
        return self._during(self.record.truth)

    @property
    def debug(self) -> Table:
        """The debug samples in which the filter ran."""
        return self._during(self.record.live_debug)

    @property
    def times_s(self) -> Floats:
        """The times of the `truth` samples, counted from the start of this stretch."""
        return np.asarray(self.truth["time_s"] - self.start_s)

    @property
    def positions_ned_m(self) -> Floats:
        return self.truth["position_ned_m"]

    @property
    def speeds_m_s(self) -> Floats:
        return norms(self.truth["velocity_ned_m_s"])

    @property
    def final_position_ned_m(self) -> Floats:
        return np.array(self.positions_ned_m[-1])

    @property
    def final_speed(self) -> float:
        """The mean true speed over the last second, in m/s, so that one twitch cannot decide it."""
        return float(self.speeds_m_s[self.times_s >= self.times_s[-1] - 1].mean())

    @property
    def top_speed(self) -> float:
        return float(self.speeds_m_s.max())

    @property
    def noise_m_s(self) -> float:
        """The largest error of PX4's estimated velocity. No controller holds a speed more exactly
        than that, so a goal on the true speed should allow for it. It is 0 with quiet sensors."""
        return float(norms(self._estimate_errors("velocity_ned_m_s")).max(initial=0))

    @property
    def noise_m(self) -> float:
        """How far the error of PX4's estimated position has wandered, on its worst axis. A goal on
        the true position should allow for it. It is 0 with quiet sensors."""
        errors_m = self._estimate_errors("position_ned_m")
        return float(np.ptp(errors_m, axis=0).max()) if len(errors_m) else 0.0

    @property
    def distance_flown_m(self) -> float:
        return float(norms(np.diff(self.positions_ned_m, axis=0)).sum())

    def require(
        self,
        label: str,
        value: float,
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        unit: str = "",
    ) -> None:
        """Adds a goal to the `progress` check. Unlike with `assert`, the margin is reported, and
        the scenario goes on after a miss."""
        if at_least is None and at_most is None:
            raise InputError(f"require({label!r}) needs at_least or at_most")
        if self._recorder.parts.account.crashed:
            return  # the contact says it all
        measured = float(value) if math.isfinite(value) else None
        for limit, is_lower in ((at_least, True), (at_most, False)):
            if limit is not None:
                bound = {"limit": limit, "at_least": is_lower}
                goal = {"label": label, "value": measured, "unit": unit, "time_s": self.end_s}
                self._recorder.goals.append(Goal.model_validate(goal | bound))

    def require_obeyed(self, label: str, error: float, at_most: float, unit: str = "") -> None:
        """As `require`, for how far the vehicle is from what its pilot asked with nothing in the
        way. The card lists a miss as a filter that does not obey its pilot."""
        goals, count = self._recorder.goals, len(self._recorder.goals)
        self.require(label, error, at_most=at_most, unit=unit)
        goals[count:] = [goal.model_copy(update={"is_the_pilots": True}) for goal in goals[count:]]

    def require_calls(self, label: str, at_least: int) -> None:
        """Requires that many calls of the filter, if it reports its calls. `at_least` is for a
        filter that runs at 125 Hz, and is scaled to a companion filter's rate."""
        filter_ = self._recorder.parts.filter
        if isinstance(filter_, CompanionFilter):
            at_least = int(at_least / filter_.period_s / FIRMWARE_RATE_HZ)
        if report_name(filter_):
            self.require(label, len(self.debug), at_least=at_least)

    def assert_safe(self) -> None:
        """Stops the scenario if a check has failed so far. Its end is judged in any case."""
        __tracebackhide__ = True
        result = judge(self._recorder.record())
        if result.verdict == "fail":
            raise NotPassed(explain(result))

    def _estimate_errors(self, column: str) -> Floats:
        record = self.record
        estimate = self._during(record.estimate)
        is_noise = estimate["time_s"] <= (record.header.estimate_trusted_until_s or 0.0)
        estimate = estimate[is_noise & (record.header.sensor_noise != "quiet")]
        truth = interpolate(estimate["time_s"], record.truth["time_s"], record.truth[column])
        return np.asarray(estimate[column] - truth)

    def _during(self, table: Table) -> Table:
        rows: Table = table[(table["time_s"] >= self.start_s) & (table["time_s"] <= self.end_s)]
        return rows
