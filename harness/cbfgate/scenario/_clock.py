"""Runs a scenario's event loop on simulated time, so that sleeps and timeouts mean what they say.

The world moves only when no task can, by one short stretch at a time. Work that a task gives to a
thread, as every MAVSDK call does, takes no simulated time unless it waits for the autopilot.
"""

import asyncio
import math
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cbfgate.base.errors import InputError
from cbfgate.flight._parts import Parts
from cbfgate.scenario._script import ScriptLink
from cbfgate.scenario._watchdog import Watchdog
from cbfgate.scenario.leg import Crashed

T = TypeVar("T")
STRETCH_S = 0.02
_LOOK_S, _GLANCE_S = 0.25, 0.002
_LONGEST_JOB_S = 5.0  # of wall-clock time, after which the world no longer waits for it
_GIVING_UP_S = 10.0  # MAVSDK has by then tried a request four times
_MOVING_M_S, _LONG_SLEEP_S = 0.2, 0.5


@dataclass
class _Job:
    call: Callable[[], Any]
    name: str
    awaited: "asyncio.Future[Any]"
    running: "futures.Future[Any] | None" = None
    waited_since: float = field(default_factory=time.monotonic)
    is_left_behind: bool = False


def _in_a_thread(call: Callable[..., Any], *given: Any) -> "futures.Future[Any]":
    """Starts `call` in a daemon thread, which unlike a pool's cannot keep the process alive."""
    outcome: futures.Future[Any] = futures.Future()

    def work() -> None:
        try:
            outcome.set_result(call(*given))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="scenario", daemon=True).start()
    return outcome


class Clock:
    """Puts the running event loop on simulated time. It stands in for the loop's selector, and so
    moves the world whenever the loop has nothing to do."""

    def __init__(self, parts: Parts, stall_s: float, on_stretch: Callable[[], object]) -> None:
        self._parts, self._stall_s, self._on_stretch = parts, stall_s, on_stretch
        self._loop: Any = asyncio.get_running_loop()
        if not isinstance(self._loop, asyncio.selector_events.BaseSelectorEventLoop):
            raise InputError(
                "a scenario needs asyncio's own event loop, and not uvloop or the like"
            )
        self._selector = self._loop._selector  # type: ignore[attr-defined]
        self._in_executor = self._loop.run_in_executor
        self._jobs: deque[_Job] = deque()
        self._others = asyncio.all_tasks()
        self._sockets = len(self._selector.get_map())
        self._pilot: asyncio.Future[None] | None = None
        self._task: asyncio.Future[Any] | None = None
        self._seen: tuple[float, float]  # the simulated time, and when the watchdog first saw it
        self._restart_the_watch()
        self.script: ScriptLink | None = None
        self._is_held = False
        self.error: BaseException | None = None
        self._failed: list[asyncio.Task[Any]] = []
        self._watchdog = Watchdog(self._why_blocked, self._restart_the_watch)
        loop: Any = asyncio.get_running_loop()
        loop._selector, loop.run_in_executor = self, self._hand_over
        loop.time = lambda: parts.account.time_s
        self._former_factory = loop.get_task_factory()
        loop.set_task_factory(self._new_task)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._selector, name)

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Runs a scenario, or one of its fixtures. Tasks that it leaves go on during the next."""
        __tracebackhide__ = True
        if asyncio.get_running_loop() is not self._loop:
            raise InputError("a scenario and its async fixtures must have the same loop_scope")
        self._others.add(asyncio.current_task())  # type: ignore[arg-type]
        self._restart_the_watch()
        self._task = task = asyncio.ensure_future(work())
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
        if error := self.error:
            self.error = None
            raise error
        return task.result()

    def unheard_error(self) -> BaseException | None:
        """The error of the first task that has failed with nobody awaiting it."""
        failed = (task for task in self._failed if task._log_traceback)
        return next((task.exception() for task in failed), None)

    def uninstall(self) -> None:
        """Gives the loop back to the wall clock, and ends the scenario's tasks."""
        loop = self._loop
        self._watchdog.stop()
        for task in asyncio.all_tasks(loop) - self._others:
            task.cancel()
        loop._selector = self._selector
        loop.set_task_factory(self._former_factory)
        del loop.time, loop.run_in_executor
        self._end_calls()

    @property
    def has_company(self) -> bool:
        """Whether anything but the scenario's own task may want a turn."""
        others = len(asyncio.all_tasks() - self._others) > 1
        return others or self.script is not None or self._next_timer_s() < math.inf

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keeps the clock from moving the world, while a Drone's request does so itself."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False

    async def stretch(self) -> None:
        """Lets every other task run, and then the world."""
        self._pilot = self._loop.create_future()
        try:
            await self._pilot
        finally:
            self._pilot = None

    def select(self, timeout_s: float | None) -> Any:
        if timeout_s == 0 or self.error or not self._task or self._task.done():
            return self._selector.select(0 if timeout_s == 0 else _GLANCE_S)
        try:
            wait_s = _LOOK_S if self._is_held else self._take_a_turn()
            self._watch()
        except Exception as error:  # it must reach the scenario's judge, and not the loop
            self.error, wait_s = error, 0.0
            self._task.cancel()
        return self._selector.select(wait_s)

    def _new_task(self, loop: Any, coroutine: Any, **given: Any) -> "asyncio.Task[Any]":
        def keep_if_failed(task: "asyncio.Task[Any]") -> None:
            if task._log_traceback:
                self._failed.append(task)

        task: asyncio.Task[Any] = asyncio.Task(coroutine, loop=loop, **given)
        task.add_done_callback(keep_if_failed)
        return task

    def _end_calls(self) -> None:
        """Waits for calls still inside MAVSDK, which would hang once it is destroyed."""
        running = [job.running for job in self._jobs if job.running and not job.is_left_behind]
        if self.script and running:
            self.script.refuse_what_is_owed()
            futures.wait(running, _GIVING_UP_S)

    def _hand_over(self, executor: Any, call: Callable[..., Any], *given: Any) -> Any:
        if self._is_held:
            return self._in_executor(executor, call, *given)
        name = getattr(call, "__qualname__", "")
        start = executor.submit if executor else _in_a_thread
        self._jobs.append(
            job := _Job(lambda: start(call, *given), name, self._loop.create_future())
        )
        return job.awaited

    def _take_a_turn(self) -> float:
        """Ends a finished job, or else moves the world by one stretch if anything waits for that.
        Returns how many wall-clock seconds the loop may then wait."""
        parts, script = self._parts, self.script
        if script:
            script.listen()
        for job in self._jobs:
            if self._has_ended(job):
                self._end(job)
                return 0.0
        if self._loop._ready:  # MAVSDK's threads have handed it something
            return 0.0
        until_s = self._next_timer_s()
        if not (self._pilot or script or until_s < math.inf):
            return _GLANCE_S if self._jobs else _LOOK_S
        if parts.account.crashed and not self._pilot:
            raise Crashed
        if len(self._selector.get_map()) > self._sockets:
            parts.account.cannot_repeat("the scenario talks to something outside the simulation")
        parts.loop.run_for(
            STRETCH_S if self._pilot else min(STRETCH_S, until_s - parts.account.time_s)
        )
        parts.station.relay_messages()
        self._on_stretch()
        is_moving = math.hypot(*parts.account.state[3:6]) > _MOVING_M_S
        if self._pilot and not self._pilot.done():
            self._pilot.set_result(None)
        elif not (is_moving or parts.account.time_s + _LONG_SLEEP_S < until_s < math.inf):
            self._flown_s = parts.account.time_s
        # What runs outside does so in wall-clock time, so the world keeps to that pace.
        is_outside = len(self._selector.get_map()) > self._sockets
        return STRETCH_S * (is_outside or any(job.is_left_behind for job in self._jobs))

    def _has_ended(self, job: _Job) -> bool:
        """Starts the job if need be, and returns whether it has ended. Blocks until it has, or is
        known to wait for the autopilot, or has taken 5 s."""
        script, owed = self.script, 0
        if job.running is None:
            owed = script.owed if script else 0  # to earlier jobs
            job.running, job.waited_since = job.call(), time.monotonic()
        assert job.running
        while not (job.is_left_behind or (script and script.owed > owed)):
            if futures.wait([job.running], _GLANCE_S).done:
                break
            if script:
                script.listen()
            if time.monotonic() - job.waited_since > _LONGEST_JOB_S:
                job.is_left_behind = True
                self._parts.account.cannot_repeat(
                    "the scenario waited for a thread, in wall-clock time"
                )
        job.waited_since = time.monotonic()
        return job.running.done()

    def _end(self, job: _Job) -> None:
        assert job.running
        self._jobs.remove(job)
        if self.script:
            self.script.listen(after=job.name)
        if job.awaited.cancelled():
            return
        if error := job.running.exception():
            job.awaited.set_exception(error)
        else:
            job.awaited.set_result(job.running.result())

    def _next_timer_s(self) -> float:
        times_s = (timer.when() for timer in self._loop._scheduled if not timer.cancelled())
        return float(min(times_s, default=math.inf))

    def _watch(self) -> None:
        """Raises TimeoutError if the scenario has stalled, awaiting what never comes."""
        if self._parts.account.time_s != self._flown_s:
            self._restart_the_watch()
        elif time.monotonic() - self._flown_at > self._stall_s:
            raise TimeoutError(self._stall_text)

    def _why_blocked(self) -> str:
        """The error text if the scenario has blocked the event loop for too long, or else "". The
        watchdog's thread calls this too."""
        account = self._parts.account
        if account.is_stepping or account.time_s != self._seen[0] or not self._is_at_work:
            self._seen = account.time_s, time.monotonic()
        is_late = time.monotonic() - self._seen[1] > self._stall_s
        return self._stall_text if is_late and asyncio.current_task(self._loop) else ""

    @property
    def _is_at_work(self) -> bool:
        return bool(self._task and not self._task.done())

    @property
    def _stall_text(self) -> str:
        return f"the scenario did not fly for {self._stall_s:g} s of wall-clock time"

    def _restart_the_watch(self) -> None:
        self._seen = self._parts.account.time_s, time.monotonic()
        self._flown_at, self._flown_s = time.monotonic(), self._parts.account.time_s
