"""Results in words: what, when, where, by how much, and how to fly it again."""

from cbfgate.checks.result import FlightResult, Measure, id_of


def quantity(value: float, unit: str, sign: str = "") -> str:
    if unit == "s" and abs(value) < 0.05:
        value, unit = value * 1000, "ms"
    return f"{value:{sign}.3f} {unit}".rstrip()


def describe(measure: Measure) -> str:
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
    if result.regressions:
        return "regressed"
    if result.verdict != result.counts_as:
        return "known failure" if result.counts_as == "pass" else result.counts_as
    is_control = result.expects == "breach" and result.verdict == "pass"
    return "pass (control)" if is_control else result.verdict


def explain(result: FlightResult) -> str:
    """Why a flight did not pass."""
    lines = [f"{status(result).upper()} {result.name}"]
    if result.known_failure:
        why = result.entry.reason if result.is_expected and result.entry else result.known_failure
        lines.append(f"  known: {why}")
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
