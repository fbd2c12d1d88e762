"""Two studies of a tuning: the highest safe speed, and the response to p0 and kappa."""

import asyncio
import itertools
import zlib

from cbfgate.config.options import Options
from cbfgate.filters import registry
from cbfgate.search.campaign import Campaign
from cbfgate.search.case import Case, Upright
from cbfgate.search.outcome import Outcome, fly_case
from cbfgate.search.quick import fly_quickly

RATES_HZ, LATENCIES_S = (15, 8, 4, 2), (0.0, 0.1, 0.2, 0.4)
_SPEEDS_M_S = (1, 2, 3, 4, 5, 6)
_RESPONSES = {"CBF_POLE0": (-1.0, -2.0, -3.0), "CBF_KAPPA": (10.0, 30.0, 100.0)}


def _at_a_wall(speed_m_s: float, **faults: float) -> Case:
    """A head-on flight at a wall that is far enough for the vehicle to reach its speed first."""
    wall = Upright(shape="panel", north_m=6 + 3 * speed_m_s, east_m=0, width_m=40, height_m=20)
    return Case.model_validate(
        {"obstacles": [wall], "seconds": 11, "speed_m_s": speed_m_s, **faults}
    )


async def speed_envelope(campaign: Campaign, options: Options) -> list[dict[str, float]]:
    """The highest safe speed at a wall, for each frame rate and latency. It is the top speed that
    was reached as the command rose in whole m/s, before a flight lost a margin."""
    tuning = zlib.crc32(repr(sorted(options.params.items())).encode())

    async def highest(rate_hz: float, latency_s: float) -> dict[str, float]:
        safe_m_s = 0.0
        for speed_m_s in _SPEEDS_M_S:
            case = _at_a_wall(speed_m_s, frame_period_s=1 / rate_hz, latency_s=latency_s)
            key = f"envelope/{tuning}/{rate_hz}/{latency_s}/{speed_m_s}"
            outcome = await campaign.ask(key, fly_case, Outcome, options, case)
            if min(outcome.margin_m, *outcome.barrier_margins.values()) < 0:
                break
            safe_m_s = max(safe_m_s, outcome.top_speed_m_s)
        return {"rate_hz": rate_hz, "latency_s": latency_s, "speed_m_s": round(safe_m_s, 2)}

    return await asyncio.gather(
        *itertools.starmap(highest, itertools.product(RATES_HZ, LATENCIES_S))
    )


def to_html(envelope: list[dict[str, float]], options: Options) -> str:
    from plotly.subplots import make_subplots

    titles = [
        "Highest safe approach speed",
        *(f"2 m/s at a wall, by {name}" for name in _RESPONSES),
    ]
    figure = make_subplots(rows=3, cols=1, subplot_titles=titles, vertical_spacing=0.1)
    for latency_s in LATENCIES_S:
        rows = [row for row in envelope if row["latency_s"] == latency_s]
        x, y = ([row[key] for row in rows] for key in ("rate_hz", "speed_m_s"))
        figure.add_scatter(x=x, y=y, name=f"latency {latency_s:g} s", row=1, col=1)
    figure.update_xaxes(title="camera rate (Hz)", row=1)
    figure.update_yaxes(title="m/s", rangemode="tozero", row=1)
    case = _at_a_wall(2)
    for row, (name, values) in enumerate(_RESPONSES.items(), start=2):
        for value in values:
            record = fly_quickly(
                options.model_copy(update={"params": options.params | {name: value}}), case
            )
            flown = record.truth[record.truth["time_s"] >= record.airborne_s]
            gaps_m = case.solids()[0].distance_m(flown["position_ned_m"])
            speeds_m_s = flown["velocity_ned_m_s"][:, 0]
            figure.add_scatter(x=gaps_m, y=speeds_m_s, name=f"{name} = {value:g}", row=row, col=1)
        figure.update_xaxes(title="distance to the wall (m)", range=[6, 0], row=row)
        figure.update_yaxes(title="approach speed (m/s)", row=row)
    title = f"The {registry.in_words(options.filter)} filter: a rehearsal on the model rig"
    figure.update_layout(title=title, height=1000, template="plotly_white")
    return str(figure.to_html(config={"displayModeBar": False}))
