"""The three ways in which work can stop. Each has its own exit code."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Something the user gave is wrong. Nothing is judged (exit 2)."""


class RigError(Exception):
    """The rig broke, which says nothing about the firmware (inconclusive, exit 3)."""


class FirmwareError(Exception):
    """The firmware hung or died in flight (fail, exit 1)."""


class NeedsFirmware(InputError):
    """The model autopilot lacks what the scenario asks for. A rehearsal lists it as not flown."""


class NotClaimed(InputError):
    """The scenario tests what the filter does not claim to do. The run lists it as not flown."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or nothing."""
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=0.7)
    return f" Did you mean {close[0]}?" if close else ""
