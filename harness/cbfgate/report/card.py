"""The card in words, for the terminal, the reports and `verify`."""

from collections.abc import Iterator, Mapping

from cbfgate.config._least_limits import LEAST_LIMITS
from cbfgate.verdict.card import Danger, Tally
from cbfgate.verdict.run import RunVerdict

GUARDS = "Shown to guard"
OBEYS = "Obeys its pilot"
HARMS = "Does not survive"
DISOBEYS = "Does not obey its pilot, with nothing in the way"
STRAINS = "Keeps its distance, but fails another check"
UNSURE = "Flown, but proved nothing"
SORTIES = "Ordinary flights"


def sections(run: RunVerdict) -> dict[str, list[str]]:
    """Each heading with its lines. Empty for a run that has nothing to tell."""
    card = run.card
    guarded = [
        each.what + _worded(" up to {}", each.up_to, each.unit)
        for each in card.guarded
        if not each.obeys_pilot
    ]
    obeyed = [each.what for each in card.guarded if each.obeys_pilot]
    strained = [where(d) + _passed(d) for d in card.dangers if not (d.is_harm or d.ignores_pilot)]
    found = {
        GUARDS: [*walls(run), *_joined(guarded)],
        OBEYS: _joined(obeyed),
        HARMS: [
            f"{where(danger)}: {danger.outcome}. {advice(danger)}".rstrip()
            for danger in card.dangers
            if danger.is_harm
        ],
        DISOBEYS: [
            f"{where(danger)}. {advice(danger)}".rstrip()
            for danger in card.dangers
            if danger.ignores_pilot
        ],
        STRAINS: _joined(strained),
        UNSURE: _joined(card.unsure),
        SORTIES: [describe_sorties(card.sorties)] if card.sorties else [],
    }
    return {heading: lines for heading, lines in found.items() if lines}


def _joined(names: list[str]) -> list[str]:
    return ["; ".join(names)] if names else []


def to_text(run: RunVerdict) -> list[str]:
    return [
        line
        for heading, lines in sections(run).items()
        for line in (f"{heading}:", *(f"  - {line}" for line in lines))
    ]


def describe_sorties(tally: Tally) -> str:
    low, high = tally.hit_share_95
    return (
        f"{tally.hits} of {tally.flown} sorties hit something ({low:.1%} to {high:.1%}, with 95% "
        f"confidence), {tally.too_near} came too near or hit, and {tally.passed} passed every "
        f"check. Their progress was {tally.made_good_m:.1f} m each"
    )


def contradictions(run: RunVerdict, cleared: Mapping[str, float]) -> Iterator[str]:
    """Each limit that lets a pilot into something that the firmware did not survive."""
    for danger in run.card.dangers:
        allowed = cleared.get(danger.parameter)
        if allowed is not None and allowed > (danger.safe or 0.0) and _reaches(danger, allowed):
            yield (
                f"WARNING: {danger.parameter}={allowed:g} is cleared only away from this hazard: "
                f"{where(danger)}: {danger.outcome}. {advice(danger)}"
            ).rstrip()


def _reaches(danger: Danger, allowed: float) -> bool:
    """Whether the limit lets a pilot into the danger. With no level that passed, a limit below the
    least that failed is unknown, and not wrong."""
    return danger.safe is not None or allowed >= (danger.at or 0.0)


def walls(run: RunVerdict) -> Iterator[str]:
    """The speeds and modes in which ordinary flights were kept from obstacles."""
    speeds, modes = run.envelope.get("speed_m_s"), run.envelope.get("acted_in")
    if speeds and speeds[-1]:
        where = f", in these modes: {', '.join(map(str, modes))}" if modes else ""
        yield f"obstacles in view, met at up to {float(speeds[-1]):.1f} m/s{where}"


def _worded(template: str, level: float | None, unit: str) -> str:
    """The template filled with a level and its unit. Empty for a hazard that has no level."""
    return "" if level is None else template.format(f"{level:g} {unit}".rstrip())


def where(danger: Danger) -> str:
    """The hazard and its level, as in "gusts at 16 m/s"."""
    return danger.what + _worded(" at {}", danger.at, danger.unit)


def _passed(danger: Danger) -> str:
    return _worded(" (passes up to {})", danger.safe, danger.unit)


def advice(danger: Danger) -> str:
    """How a pilot keeps out of the danger. Empty if nothing is known."""
    if danger.safe is None:
        return f"{danger.avoid}." if danger.avoid else ""
    can_be_set = danger.parameter and danger.safe >= LEAST_LIMITS.get(danger.parameter, 0)
    setting = f", as with {danger.parameter}={danger.safe:g}" if can_be_set else ""
    return _worded("Keep to {}", danger.safe, danger.unit) + f"{setting}."
