"""Results in words: what, when, where, by how much, and how to fly it again."""

from cbfgate.checks.result import FlightResult, Measure, id_of

KNOWN_TO_FAIL = "known to fail"


def quantity(value: float, unit: str, sign: str = "") -> str:
    """A value with its unit, as in "0.312 m". A short time is given in milliseconds."""
    if unit == "s" and abs(value) < 0.05:
        value, unit = value * 1000, "ms"
    return f"{value:{sign}.3f} {unit}".rstrip()


def describe(measure: Measure) -> str:
    """A measure as a sentence: its value against its limit, and when and where that was."""
    text, _, quoted_log = measure.label.partition("\n")
    if measure.value is not None and measure.limit is not None and measure.margin is not None:
        side = "below" if measure.value < measure.limit else "above"
        text += (
            f" was {quantity(measure.value, measure.unit)}, which is "
            f"{quantity(abs(measure.margin), measure.unit)} {side} the limit of "
            f"{quantity(measure.limit, measure.unit)}"
        )
    moment = ""
    if measure.time_s is not None:
        moment = f"at {measure.time_s:.2f} s"
        if measure.position_ned_m:
            north, east, down = measure.position_ned_m
            moment += f", {north:.2f} m north, {east:.2f} m east, {-down:.2f} m up"
    if quoted_log:
        return f"{moment}: {text}\n{quoted_log}"
    return f"{text} ({moment})" if moment else text


def status(result: FlightResult) -> str:
    """The word for a flight's verdict in a table."""
    if result.regressions:
        return "regressed"
    if result.verdict != result.counts_as:
        return KNOWN_TO_FAIL if result.counts_as == "pass" else result.counts_as
    is_filter_off = result.expects == "breach" and result.verdict == "pass"
    return "filter-off" if is_filter_off else result.verdict


def why_known(result: FlightResult) -> str:
    """The reason for which a flight's failure is accepted."""
    return result.entry.reason if result.is_expected and result.entry else result.known_failure


def explain(result: FlightResult) -> str:
    """Why a flight did not pass: each miss, the likely causes, and how to fly it again."""
    lines = [f"{status(result).upper()} {result.name}"]
    if result.known_failure:
        lines.append(f"  known: {why_known(result)}")
    lines += [f"  regression: {text}" for text in result.regressions]
    if result.reason:
        lines.append(f"  {result.reason}")
    causes = {
        describe(measure): name
        for name, check in reversed(result.checks.items())
        for measure in reversed(check.measures)
        if measure.verdict == result.verdict != "pass" or id_of(name, measure) in result.unproven
    }
    lines += [f"  {name}: {text}" for text, name in reversed(causes.items())]
    lines += [f"  likely cause: {cause}" for cause in result.causes]
    if result.repeat:
        lines.append(f"  repeat: {result.repeat}")
    return "\n".join(lines)
