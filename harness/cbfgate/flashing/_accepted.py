"""Whether a run's failures are all accepted, and all that the team requires was flown."""

from collections.abc import Iterator

from cbfgate.conducting import _scenario_files
from cbfgate.config._expectations import TeamFile
from cbfgate.flashing.flown import Flown
from cbfgate.verdict.run import RunVerdict


def unaccepted(run: RunVerdict, flown: Flown) -> Iterator[str]:
    """An objection for each failure that is not accepted. Only an expectations file can accept one,
    and never a baseline."""
    if len(flown.run.flights) != len(run.flights) or flown.run is run:  # they could not be judged
        yield from (f"{f.name}: {f.verdict}" for f in run.flights if f.counts_as != "pass")
        yield from [f"the run's verdict is {run.verdict}"] if run.verdict != "pass" else ()
        return
    yield from (f"{flight.name}: regressed" for flight in run.flights if flight.regressions)
    yield from (f"{f.name}: {f.counts_as}" for f in flown.run.flights if f.counts_as != "pass")
    yield from flown.run.excesses
    if flown.run.verdict != "pass":
        yield f"the run's verdict is {flown.run.verdict}"


def unmet(run: RunVerdict, team: TeamFile | None) -> Iterator[str]:
    if not team:
        return
    flown = {
        name for flight in run.flights for name in (flight.name, flight.name.partition("[")[0])
    }
    entries = (*team.content.flights.items(), *team.content.rehearsed.items())
    required = dict.fromkeys(name for name, entry in entries if entry.required)
    for name in (name for name in (*required, *run.required) if name not in flown):
        yield f"{team.path} requires {name}, which was not flown"
    flown_sha256 = run.scope.required_sha256 if run.scope else ""
    if team.scenarios and not (
        run.required and flown_sha256 == _scenario_files.digest(team.scenarios)
    ):
        names = ", ".join(team.content.required_scenarios)
        yield f"{team.path} requires {names}, which this run did not fly as it is now"


def remarks(run: RunVerdict, team: TeamFile | None) -> Iterator[str]:
    if not team:
        return
    own = [f.name for f in run.flights if f.is_expected and team.content.entry(f.name, False)]
    if own:
        yield f"Accepted by {team.path}: {', '.join(own)}."
    if idle := team.content.unmatched(run.selected):
        yield f"In {team.path}, but not among this run's flights: {', '.join(idle)}."
