"""How a scenario can end that is neither a crash nor bad input."""

from cbfgate.base.errors import FirmwareError


class NotObeyed(FirmwareError):
    """The firmware ran on, but the vehicle did not take off or land as it was told."""
