"""What `verify` prints: its remarks, with the card and the gaps in coverage shortened."""

import re
from collections.abc import Sequence

from cbfgate.report import _brief, card
from cbfgate.report.terminal import STYLES, Screen, say, show_sections
from cbfgate.verdict.run import RunVerdict

_GAP = "Not tested: "
_FLIGHTS_NAMED = 5
_STYLES = {"VERIFIED": "bold green", "WARNING": "yellow"}


def show_refusal(screen: Screen, action: str, objections: Sequence[str]) -> None:
    """Prints every objection, but of many flights that did not pass only the first few."""
    say(screen, f"REFUSED: do not {action}.", STYLES["fail"])
    flights = [o for o in objections if re.fullmatch(r".*: (fail|inconclusive|regressed)", o)]
    hidden = [] if screen.is_verbose else flights[_FLIGHTS_NAMED:]
    for objection in objections:
        if objection not in hidden:
            say(screen, f"  {objection}")
    if hidden:
        say(screen, f"  {len(hidden)} more flights did not pass; --verbose names them")


def show_remarks(screen: Screen, remarks: Sequence[str], run: RunVerdict | None = None) -> None:
    """Prints the remarks, shortened if `run`, the verified one, is given. Only what is known to be
    detail is ever left out."""
    is_shortened = run is not None and not screen.is_verbose
    of_the_card = set(card.to_text(run)) if run else set()
    for remark in remarks:
        if not (is_shortened and (remark in of_the_card or remark.startswith(_GAP))):
            say(screen, remark, _STYLES.get(remark.partition(":")[0], ""))
    if run and is_shortened:
        screen.line()
        show_sections(screen, _brief.what_it_hits(run, width=None))
        if hint := _brief.about_the_hardened_filter(run):
            say(screen, hint)
        say(screen, "--verbose says how to avoid each hazard, and which lines no flight ran.")
