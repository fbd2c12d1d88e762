"""report.html: one file that needs no network."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, Any

from cbfgate.checks.result import FlightResult
from cbfgate.record.data import Record
from cbfgate.report import _brief, _outcomes, _picture, changes, margins
from cbfgate.report.trace import plot_data
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.explain import describe, status, why_known
from cbfgate.verdict.run import RunVerdict

if TYPE_CHECKING:
    import jinja2

_MOST_DRAWN_IN_FULL = 30  # beyond that, the plots would be most of the page
_PAGE = resources.files("cbfgate.report") / "page"


@cache
def _template() -> "jinja2.Template":
    import jinja2  # the processes that fly write no report

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string((_PAGE / "report.html").read_text("utf-8"))


def to_html(
    run: RunVerdict,
    record_of: Callable[[str], Record | None],
    baseline: Baseline | None,
    steps: Sequence[str] = (),
) -> str:
    """The whole page. `steps` say what to do next."""
    flights = sorted(margins.listed(run), key=_outcomes.severity)
    failures = _brief.failures(run)
    flights = failures + flights[len(failures) :]
    in_full = {flight.name for flight in flights[:_MOST_DRAWN_IN_FULL]}
    if len(flights) > _MOST_DRAWN_IN_FULL:
        in_full &= {flight.name for flight in failures}

    def flight_data(flight: FlightResult) -> dict[str, Any]:
        record, worst_s = record_of(flight.name), _outcomes.worst_moment_s(flight)
        accepted = baseline.flights.get(flight.name) if baseline else None
        change = run.comparison.flights.get(flight.name) if run.comparison else None
        return {
            "limits": dict(run.settings.limits),
            "worst_s": worst_s,
            "parts_s": change.difference.from_s if change and change.difference else None,
            "plots": plot_data(record, flight.name not in in_full, worst_s) if record else None,
            "baseline": accepted.outline.model_dump() if accepted and accepted.outline else None,
            "worst": {
                measure.label if name == "barrier" else name: [measure.time_s, measure.value]
                for name, check in flight.checks.items()
                for measure in check.measures
                if name in ("clearance", "barrier") and measure.margin is not None
            },
        }

    plotly = resources.files("plotly") / "package_data" / "plotly.min.js"
    return _template().render(
        run=run,
        flights=flights,
        failures=failures,
        anchors=_brief.anchors(run),
        cells={row[0]: row[1:] for row in margins.rows(run)},
        counts=Counter(map(_outcomes.outcome_of, flights)),
        steps=steps,
        brief=_brief,
        outcomes=_outcomes,
        picture=_picture,
        margins=margins,
        changes=changes,
        describe=describe,
        status=status,
        why_known=why_known,
        describe_board=describe_board,
        flight_data=flight_data,
        asset=lambda name: (_PAGE / name).read_text("utf-8"),
        plotly=plotly.read_text("utf-8") if flights else "",
    )
