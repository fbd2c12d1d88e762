"""JUnit XML: a failed flight is a <failure>, and an inconclusive one an <error>."""

import re
from xml.etree import ElementTree

from cbfgate.config.options import REHEARSALS
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.explain import explain
from cbfgate.verdict.run import RunVerdict

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def to_junit(run: RunVerdict) -> str:
    root = ElementTree.Element("testsuites")
    name = f"cbfgate {run.rig}" + (" rehearsal" if run.rig in REHEARSALS else "")
    suite = ElementTree.SubElement(root, "testsuite", name=name)

    def add_case(name: str, seconds: float, outcome: str | None, text: str) -> None:
        attributes = {"classname": "cbfgate", "name": _clean(name), "time": f"{seconds:.3f}"}
        case = ElementTree.SubElement(suite, "testcase", attributes)
        if outcome:
            message = "; ".join(line.strip() for line in _clean(text).split("\n")[:2])
            ElementTree.SubElement(case, outcome, message=message).text = _clean(text)

    for flight in run.flights:
        outcome = {"fail": "failure", "inconclusive": "error"}.get(flight.counts_as)
        if flight.verdict == "fail" and not outcome:
            outcome = "skipped"  # as pytest reports an expected failure
        add_case(flight.name, flight.wall_seconds, outcome, explain(flight))
    for flight_name, why in run.not_flown.items():
        add_case(flight_name, 0.0, "skipped", f"not flown: {why}")
    if run.board:
        outcome = {"fail": "failure", "inconclusive": "error"}.get(run.board.verdict)
        add_case(
            "the board", 0.0, outcome if run.board.check else "skipped", describe_board(run.board)
        )
    if run.regressions:
        add_case("the filter's speed", 0.0, "failure", "\n".join(run.regressions))
    if run.excesses:
        add_case("the sorties' rates", 0.0, "failure", "\n".join(run.excesses))
    if run.problems:
        add_case("the run", 0.0, "error", "\n".join(run.problems))
    for attribute, path in (("tests", "*"), ("failures", "*/failure"), ("errors", "*/error")):
        suite.set(attribute, str(len(suite.findall(path))))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def _clean(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)
