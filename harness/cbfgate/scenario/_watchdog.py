"""Stops a scenario that blocks its event loop, which the clock inside that loop cannot notice."""

import signal
import threading
import traceback
from collections.abc import Callable
from types import FrameType

from cbfgate.scenario._errors import Stalled

_LOOK_S = 0.5
_DEBUGGERS = ("bdb", "pdb", "pydevd")


class Watchdog:
    """A thread that raises Stalled in the main thread when the scenario blocks. `stall` returns why
    it counts as stalled, or "", and `forgive` restarts the timer."""

    def __init__(self, stall: Callable[[], str], forgive: Callable[[], None]) -> None:
        self._stall, self._forgive = stall, forgive
        self._is_done = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        if threading.current_thread() is threading.main_thread():  # no other gets signals
            self._former = signal.signal(signal.SIGUSR2, self._interrupt)
            self._thread.start()

    def stop(self) -> None:
        self._is_done.set()
        if self._thread.ident:
            self._thread.join()
            signal.signal(signal.SIGUSR2, self._former)

    def _watch(self) -> None:
        while not self._is_done.wait(_LOOK_S):
            if self._stall():
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR2)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        why = self._stall()
        self._forgive()
        modules = (str(f.f_globals.get("__name__")) for f, _ in traceback.walk_stack(frame))
        if why and not any(name.startswith(_DEBUGGERS) for name in modules):
            raise Stalled(why)
