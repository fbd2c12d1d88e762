"""Which parameters a real aircraft may hold at its own values. Any that is not listed may not."""

from cbfgate.config._parameter_lists import listed
from cbfgate.config.parameters import is_applied


def is_hardware(name: str) -> bool:
    return bool(listed("hardware").match(name))


def is_setup(name: str) -> bool:
    return bool(listed("setup").match(name))


def is_compared(name: str) -> bool:
    return is_applied(name) or not (is_hardware(name) or is_setup(name))
