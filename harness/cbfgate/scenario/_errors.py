"""Ways for a scenario to end that are neither a crash nor bad input."""

from cbfgate.base.errors import FirmwareError


class NotObeyed(FirmwareError):
    """The firmware ran on, but the vehicle did not take off or land as it was told."""


class Stalled(BaseException):
    """The scenario blocked. Like KeyboardInterrupt, it passes the scenario's `except Exception`."""
