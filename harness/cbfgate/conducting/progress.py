"""Shows each flight as it ends, from the files that the workers leave in the run's folder."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from cbfgate.conducting.folder import RunFolder
from cbfgate.report.terminal import STYLES, say

_POLL_S = 0.25


@contextmanager
def showing_progress(console: Console, folder: RunFolder) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        shown: set[str] = set()
        started, left = time.monotonic(), ""
        with console.status("starting") as status:
            while True:
                is_last_look = done.wait(_POLL_S)
                names = folder.planned()
                for name in names:
                    if name not in shown and (result := folder.result(name)):
                        shown.add(name)
                        speed = result.sim_seconds / max(result.wall_seconds, 1e-3)
                        count = f"[{len(shown):>{len(str(len(names)))}}/{len(names)}]"
                        said = (
                            "known hazard"
                            if result.verdict != result.counts_as == "pass"
                            else result.counts_as
                        )
                        line = f"{count} {said:12} {name} ({speed:.1f}x real time)"
                        line = f"{count} not flown    {name}" if result.not_flown else line
                        left = _time_left(
                            folder.expected_seconds(), shown, time.monotonic() - started
                        )
                        say(console, line + left, STYLES[result.counts_as])
                status.update(Text(("; ".join(folder.in_progress()) or "starting") + left))
                if is_last_look:
                    return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _time_left(expected_s: dict[str, float], done: set[str], elapsed_s: float) -> str:
    done_s = sum(expected_s.get(name, 0) for name in done)
    if not done_s or not expected_s.keys() - done:
        return ""
    left_s = elapsed_s * (sum(expected_s.values()) - done_s) / done_s
    return f", about {left_s / 60:.0f} min left" if left_s > 100 else f", about {left_s:.0f} s left"
