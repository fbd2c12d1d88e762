"""The card in words, for the terminal, the reports and `verify`."""

from collections.abc import Iterator, Mapping

from cbfgate.config._least_limits import LEAST_LIMITS
from cbfgate.verdict.card import Danger, Tally
from cbfgate.verdict.run import RunVerdict


def sections(run: RunVerdict) -> dict[str, list[str]]:
    """Each heading with its lines. Empty for a run that has nothing to tell."""
    card = run.card
    guarded = [
        each.what + _worded(" up to {}", each.up_to, each.unit)
        for each in card.guarded
        if not each.obeys_pilot
    ]
    obeyed = [each.what for each in card.guarded if each.obeys_pilot]
    strained = [_where(d) + _passed(d) for d in card.dangers if not (d.is_harm or d.ignores_pilot)]
    found = {
        "Shown to guard": [*_walls(run), *["; ".join(guarded)] * bool(guarded)],
        "Obeys its pilot": ["; ".join(obeyed)] if obeyed else [],
        "Does not survive": [
            f"{_where(danger)}: {danger.outcome}. {_limit(danger)}".rstrip()
            for danger in card.dangers
            if danger.is_harm
        ],
        "Does not obey its pilot, with nothing in the way": [
            f"{_where(danger)}. {_limit(danger)}".rstrip()
            for danger in card.dangers
            if danger.ignores_pilot
        ],
        "Keeps its distance, but fails another check": ["; ".join(strained)] * bool(strained),
        "Flown, but proved nothing": ["; ".join(card.unsure)] * bool(card.unsure),
        "Ordinary flights": [describe_sorties(card.sorties)] if card.sorties else [],
    }
    return {heading: lines for heading, lines in found.items() if lines}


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
        f"check. They made good {tally.made_good_m:.1f} m each"
    )


def contradictions(run: RunVerdict, cleared: Mapping[str, float]) -> Iterator[str]:
    """Each limit that lets a pilot into something that the firmware did not survive."""
    for danger in run.card.dangers:
        allowed = cleared.get(danger.parameter)
        if allowed is not None and allowed > (danger.safe or 0.0) and _reaches(danger, allowed):
            yield (
                f"WARNING: {danger.parameter}={allowed:g} is cleared only away from this hazard: "
                f"{_where(danger)}: {danger.outcome}. {_limit(danger)}"
            ).rstrip()


def _reaches(danger: Danger, allowed: float) -> bool:
    """With no level that passed, a limit below the least that failed is unknown, and not wrong."""
    return danger.safe is not None or allowed >= (danger.at or 0.0)


def _walls(run: RunVerdict) -> Iterator[str]:
    speeds, modes = run.envelope.get("speed_m_s"), run.envelope.get("acted_in")
    if speeds and speeds[-1]:
        where = f", in these modes: {', '.join(map(str, modes))}" if modes else ""
        yield f"obstacles in view, met at up to {float(speeds[-1]):.1f} m/s{where}"


def _worded(template: str, level: float | None, unit: str) -> str:
    """Empty for a hazard that has no level."""
    return "" if level is None else template.format(f"{level:g} {unit}".rstrip())


def _where(danger: Danger) -> str:
    return danger.what + _worded(" at {}", danger.at, danger.unit)


def _passed(danger: Danger) -> str:
    return _worded(" (passes up to {})", danger.safe, danger.unit)


def _limit(danger: Danger) -> str:
    if danger.safe is None:
        return f"{danger.avoid}." * bool(danger.avoid)
    can_be_set = danger.parameter and danger.safe >= LEAST_LIMITS.get(danger.parameter, 0)
    setting = f", as with {danger.parameter}={danger.safe:g}" if can_be_set else ""
    return _worded("Keep to {}", danger.safe, danger.unit) + f"{setting}."
