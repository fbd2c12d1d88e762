"""The one comparison of what flights did with what is accepted of them.

Expectations files and baselines both go through it. A measure that grows worse is refused at some
bound, and one that grows better is never refused.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from cbfgate.checks.result import FlightResult, Measure, id_of
from cbfgate.config import _measures
from cbfgate.config._expectations import Entry
from cbfgate.config._measures import Rank, kind_of

FALSE_ALARM = 0.001  # the chance that sorties which keep to a rate are refused by it
WORDS = {
    Rank.PASS: "passes",
    Rank.CHECK: "fails a check",
    Rank.GOAL: "misses a goal",
    Rank.MARGIN: "loses a margin",
    Rank.PILOT: "does not obey the pilot",
    Rank.NEAR: "comes too near",
    Rank.HIT: "hits",
    Rank.CRASH: "PX4 hangs or crashes",
}


def measures(flight: FlightResult) -> Iterator[tuple[str, Measure]]:
    """Every measure of a flight's checks, each with its id."""
    for name, check in flight.checks.items():
        yield from ((id_of(name, measure), measure) for measure in check.measures)


def misses(flight: FlightResult) -> list[tuple[str, Measure]]:
    """The measures that failed, each with its id."""
    return [(id_, measure) for id_, measure in measures(flight) if measure.verdict == "fail"]


def rank_of(flight: FlightResult) -> Rank:
    """The rank of a flight's worst miss."""
    return max((kind_of(id_).rank for id_, _ in misses(flight)), default=Rank.PASS)


def has_hit(flight: FlightResult) -> bool:
    return any(id_ == _measures.HIT for id_, _ in misses(flight))


def outcome_in_words(flight: FlightResult) -> str:
    """The worst that happened in a flight that failed, as in "comes to 0.59 m"."""
    id_, measure = max(misses(flight), key=lambda miss: (kind_of(miss[0]).rank, bool(miss[1].key)))
    if id_ == _measures.DISTANCE:
        return f"comes to {measure.value:.2f} m"
    if id_ == _measures.MEMORY:
        return measure.key
    if id_ == _measures.PROGRAM:
        return "a program of yours fails"
    if id_ == _measures.ASSERTION:
        return "fails an assert"
    rank = kind_of(id_).rank
    return WORDS[rank] if rank >= Rank.PILOT else f"fails {id_.partition(':')[0]}"


def beyond(entry: Entry, flight: FlightResult) -> list[tuple[str, Measure]]:
    """The misses that the entry does not accept."""
    is_mended = rank_of(flight) < entry.rank
    return [(i, m) for i, m in misses(flight) if not _is_accepted(entry, i, m, is_mended)]


def against(entry: Entry, id_: str, measure: Measure) -> str:
    """A miss in a few words, with the entry's bound if it has one."""
    label = measure.label.partition("\n")[0]
    if measure.value is None or id_ not in entry.bounds:
        return label
    return (
        f"{label} ({measure.value:.3g}, and {entry.bounds[id_]:g} {measure.unit}".rstrip()
        + " is accepted)"
    )


def _is_accepted(entry: Entry, id_: str, measure: Measure, is_mended: bool) -> bool:
    kind = kind_of(id_, measure.limit)
    bounds = [entry.bounds[id_]] if id_ in entry.bounds else []
    # With the worst of it mended, the flight takes another course, for which no bound was measured.
    if kind.comes_with and entry.rank >= kind.comes_with and (is_mended or not bounds):
        bounds.append(kind.outer)
    if measure.value is None:
        return bool(bounds) and (kind.at_least is None or id_ == _measures.HIT)
    return any(kind.is_within(measure.value, bound) for bound in bounds)


def may_be_accepted(flight: FlightResult) -> bool:
    """Whether an expectations file may accept this failure. None may accept harm in an ordinary
    flight of the core suite, or a filter-off flight that failed."""
    is_ordinary = not (flight.hazard or flight.stress)
    is_known = all(_measures.is_known(id_) for id_, _ in misses(flight))
    return is_known and flight.expects != "breach" and not (is_ordinary and rank_of(flight).is_harm)


def is_good_news(flight: FlightResult) -> bool:
    """Whether the flight did better than its entry expects on any seed."""
    if not (entry := flight.entry) or flight.is_sortie or flight.counts_as != "pass":
        return False
    return rank_of(flight) < Rank[(entry.at_best or entry.outcome).upper()]


def excessive_rates(flights: Iterable[FlightResult]) -> list[str]:
    """Each outcome that more sorties had than chance explains, in words."""
    groups: dict[str, list[FlightResult]] = defaultdict(list)
    for flight in flights:
        if flight.is_sortie and flight.entry and flight.verdict != "inconclusive":
            groups[flight.name.partition("[")[0]].append(flight)
    found = []
    for name, group in groups.items():
        rates = group[0].entry.rates if group[0].entry else {}
        ranks = [rank_of(flight) for flight in group]
        for rank in sorted({*ranks} - {Rank.PASS}, reverse=True):
            rate = min((r for word, r in rates.items() if Rank[word.upper()] <= rank), default=0.0)
            count = sum(other >= rank for other in ranks)
            if count > most_by_chance(len(group), rate):
                found.append(
                    f'{name}: {count} of {len(group)} have the outcome "{rank.word}" or worse, and '
                    f"a rate of {rate:.0%} is accepted. Chance does that in fewer than 1 of "
                    f"{1 / FALSE_ALARM:,.0f} runs"
                )
                break
    return found


def most_by_chance(count: int, rate: float) -> int:
    """The most of `count` sorties that chance lets have an outcome of that rate."""
    from scipy.special import bdtrc  # slow to load

    return next(most for most in range(count + 1) if not bdtrc(most, count, rate) >= FALSE_ALARM)


def wilson_95(count: int, tried: int) -> tuple[float, float]:
    """Wilson's interval of a share, which also holds for few tries and for a count of 0."""
    share, weight = count / tried, 1.959964**2 / tried
    half = (weight * share * (1 - share) + weight**2 / 4) ** 0.5
    low, high = ((share + weight / 2 + side * half) / (1 + weight) for side in (-1, 1))
    return max(low, 0.0), min(high, 1.0)
