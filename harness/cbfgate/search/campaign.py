"""Runs many flights on a pool of workers, and keeps each answer, so that a campaign can resume.

A campaign is a seeded program that asks for work under fixed keys. To resume, it is run again, and
what was answered before comes from the journal.
"""

import asyncio
import json
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from rich.console import Console
from rich.text import Text

from cbfgate.base import _scratch
from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import locked_folder, read_text, write_atomically
from cbfgate.conducting import _scenario_files
from cbfgate.conducting.runner import unflown_verdict
from cbfgate.config.options import Options
from cbfgate.config.parameters import HARDENED_DEFAULTS, STOPPING_DEFAULTS
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.report import terminal
from cbfgate.search.cluster import dask_pool
from cbfgate.sensing.selectors import source_of

Answer = TypeVar("Answer", bound=BaseModel)
_FORMAT = 1
_FORMER_DEFAULTS = [("CBF_MEM_TIME", 6.0)]
_LOG_INTERVAL_S = 10.0


@dataclass(frozen=True)
class Resources:
    out: Path
    flights: int | None
    minutes: float | None
    workers: int | None  # unset: every core
    scheduler: str | None

    def __post_init__(self) -> None:
        for flag in ("flights", "minutes", "workers"):
            if getattr(self, flag) is not None and not 0 < getattr(self, flag) < 1e9:
                raise InputError(f"--{flag} must be a positive number")


def purpose_of(command: str, options: Options) -> dict[str, Any]:
    """What a resumed campaign must share with the first. Also refuses bad options."""
    run = unflown_verdict(options)
    shared = {"rig", "filter", "seed", "tuning", "settings", "firmware"}
    own = (
        source_of(options.settings.feed.selector),
        *(registry.file_of(registry.of(options)) or ())[:1],
    )
    files = _scenario_files.digest(filter(None, own), options.settings.vehicle)
    return {"command": command, **run.model_dump(mode="json", include=shared), "files": files}


def with_parameters(options: Options, parameters: Mapping[str, float]) -> Options:
    flags = [f"--param={name}={value:g}" for name, value in parameters.items()]
    changes = {"params": {**options.params, **parameters}, "flags": (*options.flags, *flags)}
    return options.model_copy(update=changes)


def as_begun(options: Options, out: Path) -> Options:
    """The options, with the former defaults under which the campaign in `out` began, if any."""
    try:
        begun = json.loads((out / "campaign.json").read_bytes())
        tuning, min_h = dict(begun["tuning"]), begun["settings"]["limits"]["min_h"]
    except (OSError, ValueError, KeyError, TypeError):
        return options  # a new campaign, or one whose damage `Campaign` reports
    if min_h == (limits := options.settings.limits.for_a_log()).min_h:  # once every flight's
        settings = options.settings.model_copy(update={"limits": limits})
        options = options.model_copy(update={"settings": settings})
    former = {name: value for name, value in _FORMER_DEFAULTS if tuning.get(name) == value}
    if tuning.keys() >= HARDENED_DEFAULTS.keys() and "CBF_BRAKE" not in tuning:
        former["CBF_BRAKE"] = 0.0  # it began before the stopping rule
    return with_parameters(options, {k: v for k, v in former.items() if k not in options.params})


class Campaign:
    def __init__(
        self,
        resources: Resources,
        purpose: dict[str, Any],
        console: Console,
        cleanup: ExitStack,
        unit: str = "flights",  # what one answer is of
    ) -> None:
        self.out, self.note, self.unit = resources.out, "", unit
        self._console = console
        cleanup.enter_context(locked_folder(self.out))
        self._pool, workers = cleanup.enter_context(_pool(resources))
        self.lanes = self._begin(purpose, workers)
        self._answers = _read_journal(self.out / "journal.jsonl")
        self._journal = cleanup.enter_context((self.out / "journal.jsonl").open("a"))
        self._status = cleanup.enter_context(console.status("starting"))
        self._logged_at = time.monotonic()
        self._deadline = self._logged_at + 60 * (resources.minutes or float("inf"))
        self.flown = 0
        if self._answers:
            terminal.say(console, f"Resuming after {len(self._answers)} {unit}.")

    def has_time_for(self, key: str) -> bool:
        return key in self._answers or time.monotonic() < self._deadline

    async def ask(
        self, key: str, work: Callable[..., Answer], kind: type[Answer], *given: Any
    ) -> Answer:
        if key not in self._answers:
            try:
                answer = await asyncio.wrap_future(self._pool.submit(work, *given))
            except Exception as error:
                if isinstance(error, BrokenExecutor) or "distributed" in type(error).__module__:
                    raise RigError(
                        "the workers were lost; run the command again to resume"
                    ) from None
                raise
            self._answers[key] = answer.model_dump(mode="json")
            print(json.dumps([key, self._answers[key]]), file=self._journal, flush=True)
        self.flown += 1
        self.show(f"{self.flown} {self.unit}{self.note}")
        try:
            return kind.model_validate(self._answers[key])
        except ValidationError:
            path = self.out / "journal.jsonl"
            raise InputError(f"{path} is damaged at flight {key}; remove that line") from None

    def show(self, progress: str) -> None:
        self._status.update(Text(progress))
        if not self._console.is_terminal and time.monotonic() > self._logged_at + _LOG_INTERVAL_S:
            self._logged_at = time.monotonic()
            terminal.say(self._console, progress)

    def _begin(self, purpose: dict[str, Any], workers: int) -> int:
        """Writes campaign.json, or refuses to resume a campaign that differs from it. Returns the
        number of lanes, which a resumed campaign keeps."""
        path = self.out / "campaign.json"
        purpose = json.loads(json.dumps({"format": _FORMAT, **purpose}))
        if not path.exists():
            if any(entry.name != ".gitignore" for entry in self.out.iterdir()):
                raise InputError(f"{self.out} is neither empty nor a campaign; pass another --out")
            write_atomically(path, json.dumps(purpose | {"lanes": workers}, indent=1))
        try:
            begun = json.loads(read_text(path))
            # Settings that did not exist then stand at their defaults.
            begun["settings"] = Settings.model_validate(begun["settings"]).model_dump(mode="json")
            begun.setdefault("files", purpose.get("files"))
            if tuning := purpose.get("tuning"):
                later = STOPPING_DEFAULTS if tuning.get("CBF_BRAKE") == 0 else ("CBF_CREEP_SPEED",)
                begun["tuning"] = {k: v for k, v in tuning.items() if k in later} | begun["tuning"]
            differing, lanes = (
                [k for k in (*purpose, "world") if begun.get(k) != purpose.get(k)],
                int(begun["lanes"]),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; pass another --out") from None
        if differing:
            raise InputError(
                f"{self.out} holds a campaign that differs in {differing[0]}; pass another --out"
            )
        return lanes


def _read_journal(path: Path) -> dict[str, Any]:
    """The journal's answers by key. A last line that a kill cut short is removed from the file."""
    data = path.read_bytes() if path.exists() else b""
    whole = data[: data.rfind(b"\n") + 1]
    if whole != data:
        os.truncate(path, len(whole))
    try:
        return dict(json.loads(line) for line in whole.splitlines() if line.strip())
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged; pass another --out") from None


@contextmanager
def _pool(resources: Resources) -> Iterator[tuple[Executor, int]]:
    if not resources.scheduler:
        workers = resources.workers or len(os.sched_getaffinity(0))
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            yield pool, workers
        except BaseException:
            # Nobody will read their answers, and one piece of work can be a whole suite.
            for process in list(pool._processes.values()):
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return
    with dask_pool(resources.scheduler) as (executor, threads):
        yield executor, resources.workers or threads


def _follow_parent() -> None:
    """Makes this worker leave Ctrl-C to its parent, and end with the parent even after SIGKILL."""

    def end(*_: object) -> None:
        _scratch.remove_all()
        os._exit(1)

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        end()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, end)
    threading.Thread(target=wait, daemon=True).start()
