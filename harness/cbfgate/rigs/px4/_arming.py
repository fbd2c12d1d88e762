"""PX4's own reasons for not arming, from its console."""

import re
from pathlib import Path

_REASON = re.compile(r"(?:Preflight(?: Fail)?|Arming denied): ([^\n\x1b]+)")
_MOST_QUOTED = 6


def why_not_arming(console: Path) -> str:
    """PX4's latest reasons for not arming, to append to a message, or "" if it gave none."""
    text = console.read_text(errors="replace") if console.exists() else ""
    latest = list(dict.fromkeys(reason.strip() for reason in _REASON.findall(text)[::-1]))
    return f". PX4 says: {'; '.join(latest[:_MOST_QUOTED])}" if latest else ""
