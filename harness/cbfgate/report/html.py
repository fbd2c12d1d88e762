"""report.html: one file that needs no network."""

from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2

from cbfgate.checks.result import FlightResult
from cbfgate.record.data import Record
from cbfgate.report import card, changes, margins
from cbfgate.report.trace import plot_data
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.explain import describe, status
from cbfgate.verdict.run import RunVerdict

_MOST_DRAWN_IN_FULL = 30  # beyond that, the plots would be most of the page


def to_html(
    run: RunVerdict, record_of: Callable[[str], Record | None], baseline: Baseline | None
) -> str:
    def flight_data(flight: FlightResult) -> dict[str, Any]:
        record = record_of(flight.name)
        accepted = baseline.flights.get(flight.name) if baseline else None
        change = run.comparison.flights.get(flight.name) if run.comparison else None
        is_coarse = flight.counts_as == "pass" and len(run.flights) > _MOST_DRAWN_IN_FULL
        return {
            "parts_s": change.difference.from_s if change and change.difference else None,
            "plots": plot_data(record, is_coarse) if record else None,
            "baseline": accepted.outline.model_dump() if accepted and accepted.outline else None,
            "worst": {
                measure.label if name == "barrier" else name: [measure.time_s, measure.value]
                for name, check in flight.checks.items()
                for measure in check.measures
                if name in ("clearance", "barrier") and measure.margin is not None
            },
        }

    page = resources.files("cbfgate.report") / "page"
    plotly = resources.files("plotly") / "package_data" / "plotly.min.js"
    scripts = [plotly, page / "report.js"] if run.flights else []
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string((page / "report.html").read_text("utf-8")).render(
        run=run,
        margins=margins,
        changes=changes,
        card=card.sections(run),
        describe=describe,
        status=status,
        data={"limits": dict(run.settings.limits), "flights": list(map(flight_data, run.flights))},
        first_differing=changes.first_differing(run),
        scripts=[script.read_text("utf-8") for script in scripts],
    )
