"""The ways in which parameters are written down: tables, exports, scripts, consoles and YAML."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config.parameters import PAPER_TUNING, is_applied

_NAME = r"[A-Za-z][\w.\-]{0,40}"
_SEPARATOR = r'"?\s*[,;\s]\s*"?'
_EXPORT = re.compile(
    rf'"?\d+{_SEPARATOR}(?P<component>\d+)"?\s*(?P<gap>[,;\s])\s*"?(?P<name>{_NAME}){_SEPARATOR}'
    r"(?P<rest>.+)"
)
_SHOWN = re.compile(rf"[x+*l\s]*?\b(?P<name>{_NAME})\s+\[-?\d+,\s*-?\d+\]\s*:\s*(?P<value>\S+)")
_PAIR = re.compile(rf"""["']?(?P<name>{_NAME})["']?\s*(?P<gap>[=,;:|\s])\s*(?P<rest>.*)""")
# Of PX4's shells or Linux's, and what PX4 puts before its answer.
_PROMPT = re.compile(r"\A(?:(?:(?:nsh|pxh)>|(?:[\w.@-]+:\S*)?\$\s|INFO\s+\[\w+\])\s*)+")
_COMMAND = re.compile(
    r"(?:\S*px4-)?param\s+(?P<verb>set-default|set|reset)\s+(?:-\w\s+)*(?P<name>\S+)"
    r"(?:\s+(?P<value>.+?))?(?:\s+fail)?(?:\s*\d?>.*)?",
    re.I,
)
_IS_SCRIPT = re.compile(
    r"\A#!|^[^#\n]*\bparam\s+(set|show)|^\s*((nsh|pxh)>|INFO\s+\[)", re.I | re.M
)
_VARIABLE = re.compile(r"(?:export\s+)?(\w+)=(\S*)|set\s+(\w+)\s+(\S+)")
_SETS_NOTHING = re.compile(
    r"(echo|if|elif|printf)\b.*|(\S*px4-)?param\s+(show|compare|greater|touch|find)\b.*"
    r"|.*\bcurr:.*->.*"
)
_NO_PARAMETER = re.compile(
    r"sep=.|[\s,;|:\-]*|\.\.\.|Symbols: x = used.*|\d+/\d+ parameters used\.?|\w+:|\[\w+\]"
    r"|\d+ parameters total.*|```\w*",
    re.I,
)
_NAME_COLUMN = re.compile(r"(param\w*[ _]?)?(name|id)|param\w*|key", re.I)
_VALUE_COLUMN = re.compile(r"((param\w*|current|new)[ _]?)?val(ue)?", re.I)
_TRUTH = {"true": "1", "false": "0"}
_MAX_SOURCED = 8


@dataclass(frozen=True)
class Entry:
    """One parameter as a file gives it. The value is still text, since only those of applied
    parameters have to be numbers."""

    name: str
    value: str
    origin: str
    rank: int = 0  # of a command: the last of the highest rank wins. 0 may not be contradicted
    component: int = 1


def read_entries(path: Path, depth: int = 0) -> list[Entry]:
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]", "", read_text(path)).replace("\xa0", " ")
    text = re.sub(r"(?m)^([\w.@-]+:)?[~/][^\s#]* ?# (?=\S*param )", "$ ", text)  # root's prompt
    if path.suffix.lower() in (".yaml", ".yml", ".json") or re.match(r"\s*(\{|---)", text):
        return list(_from_yaml(path, text))
    lines = [
        (re.split(r"#|(?<![\w:}/])//|(?<=\d)//", line)[0].strip(), f"{path}:{number}")
        for number, line in enumerate(text.split("\n"), start=1)
    ]
    if depth or _IS_SCRIPT.search(text):
        return list(_from_script(path, lines, depth))
    return list(_from_table([line for line in lines if not _NO_PARAMETER.fullmatch(line[0])]))


def _unreadable(line: str, origin: str) -> InputError:
    return InputError(f"{origin}: expected NAME=NUMBER, not {line[:80]!r}")


def _mentions_one(line: str) -> bool:
    return any(is_applied(word.upper()) for word in re.findall(r"\w+", line))


def _from_table(lines: list[tuple[str, str]]) -> Iterator[Entry]:
    for index, (line, _) in enumerate(lines):
        if _mentions_one(line):
            break
        if columns := _heading(line):  # what stands above it is a title
            yield from _under_a_heading(lines[index + 1 :], *columns)
            return
    for index, (line, origin) in enumerate(lines):
        if entry := _from_line(line, origin):
            yield entry
        elif index or _mentions_one(line) or re.search(r"[,;=\t]\s*[-+.\d]+\Z", line):
            raise _unreadable(line, origin)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _heading(line: str) -> tuple[str, list[str], int, int] | None:
    for separator in ",;\t| ":
        cells = _cells(line[:1000], separator)
        names, values = (
            [index for index, cell in enumerate(cells) if column.fullmatch(cell)]
            for column in (_NAME_COLUMN, _VALUE_COLUMN)
        )
        if names and values:
            return separator, cells, names[-1], values[0]
    return None


def _under_a_heading(
    lines: list[tuple[str, str]], separator: str, heading: list[str], name: int, value: int
) -> Iterator[Entry]:
    owner = next((i for i, cell in enumerate(heading) if cell.lower().startswith("component")), -1)
    for line, origin in lines:
        cells = _cells(line[:10_000], separator)
        if len(cells) <= max(name, value) or not re.fullmatch(_NAME, cells[name]):
            has_both = len(cells) > max(name, value) and cells[name] and cells[value]
            if has_both or _mentions_one(line):
                raise _unreadable(line, origin)
            continue  # a sheet's subheading, or its total
        if cells[: len(heading)] == heading:
            continue
        is_split = any(cells[len(heading) :]) and cells[value + 1][:1].isdigit()
        text = separator.join(cells[value : value + 1 + is_split])
        _refuse_two_values(cells[name], text.split(separator) if is_split else [text], origin)
        component = int(cells[owner]) if 0 <= owner < len(cells) and cells[owner].isdigit() else 1
        yield Entry(cells[name], cells[value], origin, component=component)


def _from_line(line: str, origin: str) -> Entry | None:
    if found := _SHOWN.fullmatch(line):
        return Entry(found["name"], found["value"], origin)
    if found := _EXPORT.fullmatch(line):
        value = _cells(found["rest"], found["gap"].strip() or " ")[0].strip('"')
        return Entry(found["name"], value, origin, component=int(found["component"]))
    if not (found := _PAIR.fullmatch(line)):
        return None
    name, gap, rest = found["name"], found["gap"], found["rest"]
    if "\t" in line[: found.start("rest")] and not gap.strip():
        gap = "\t"
    if gap not in ",;|\t":
        return Entry(name, rest.rstrip(",; ").strip("\"'"), origin)
    cells = _cells(rest[:10_000], gap) if rest else [""]
    _refuse_two_values(name, cells, origin)
    return Entry(name, cells[0], origin)


def _refuse_two_values(name: str, cells: list[str], origin: str) -> None:
    """Refuses a row that gives an applied parameter two numbers, such as `CBF_ALPHA,2,5`. The
    second could be decimals, a type, a default or a later value."""
    numbers = [cells[0], *(cell for cell in cells[1:] if re.fullmatch(r"[-+.\d][-+.\deE]*", cell))]
    cannot_be_decimals = "." in cells[0] or isinstance(PAPER_TUNING.get(name.upper()), int)
    is_plain = len(numbers) == 1 or (len(set(numbers)) == 1 and cannot_be_decimals)
    if is_applied(name.upper()) and not is_plain:
        raise InputError(
            f"{origin}: {name} has the values {' and '.join(numbers[:4])}, which is ambiguous; "
            "keep one, with a decimal point, or add a heading with `name` and `value`"
        )


def _from_script(path: Path, lines: list[tuple[str, str]], depth: int) -> Iterator[Entry]:
    """The parameters that a script or a console's output sets. A script is never run, so a line
    that could set an applied parameter must be plain."""
    variables: dict[str, str] = {}
    open_blocks = 0
    for whole, origin in lines:
        for part in re.split(r";|&&", _PROMPT.sub("", whole)):
            line = re.sub(r"\A(then|else|do)\s+", "", part.strip())
            open_blocks += bool(re.match(r"(if|case|for|while)\s", line))
            open_blocks -= line in ("fi", "esac", "done")
            is_conditional = open_blocks > 0 or ("&&" in whole and whole.startswith(("[", "test")))
            if command := _COMMAND.fullmatch(line):
                name, value = command["name"].strip("\"'"), (command["value"] or "").strip("\"'")
                value = variables.get(value.strip("${}"), value) if "$" in value else value
                if is_applied(name.upper()) and (is_conditional or not value):
                    cause = "only under a condition" if is_conditional else "to no value"
                    raise InputError(f"{origin}: {name} is set {cause}; export the parameters")
                yield Entry(name, value, origin, 1 if command["verb"] == "set-default" else 2)
            elif shown := _SHOWN.fullmatch(line):
                yield Entry(shown["name"], shown["value"], origin, 2)
            elif sourced := re.fullmatch(r"(?:\.|source|sh)\s+(\S+)", line):
                yield from _sourced(path, sourced[1].strip("\"'"), origin, depth, is_conditional)
            elif (pair := _PAIR.fullmatch(line)) and is_applied(pair["name"].upper()):
                if "curr:" not in line and (entry := _from_line(line, origin)):
                    variables[entry.name] = entry.value
                    yield entry
            elif variable := _VARIABLE.fullmatch(line):
                name, value = (group for group in variable.groups() if group is not None)
                variables[name] = "$" + name if is_conditional else value.strip("\"'")
            elif _mentions_one(line) and not _SETS_NOTHING.fullmatch(line):
                raise _unreadable(line, origin)


def _sourced(path: Path, named: str, origin: str, depth: int, is_unsure: bool) -> Iterator[Entry]:
    """The entries of a script that this one sources, as an airframe may. A script that is not
    beside this one is listed as left out."""
    other = path.parent / re.split(r"[/}]", named)[-1]
    if other.is_file() and depth < _MAX_SOURCED and not is_unsure:
        yield from read_entries(other, depth + 1)
    elif not re.fullmatch(r"rc\.\w+_defaults|px4-alias\.sh", other.name):
        yield Entry(f"script:{other.name}", "", origin)


def _from_yaml(path: Path, text: str) -> Iterator[Entry]:
    import yaml  # each of a run's processes would hold it for nothing

    try:
        waiting = list(yaml.compose_all(text.replace("\t", " "), yaml.SafeLoader))[::-1]
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None

    def entry(name: str, value: yaml.Node) -> Entry:
        word = value.value if isinstance(value, yaml.ScalarNode) else "a list"
        return Entry(name, _TRUTH.get(word.lower(), word), f"{path}:{value.start_mark.line + 1}")

    def fields(node: yaml.Node) -> dict[str, yaml.Node]:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        return {str(key.value).lower(): value for key, value in pairs}

    seen = set()  # an alias may stand for a node many times
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen.add(id(node))
        names = [value for key, value in fields(node).items() if _NAME_COLUMN.fullmatch(key)]
        values = [value for key, value in fields(node).items() if _VALUE_COLUMN.fullmatch(key)]
        if names and values:
            yield entry(str(names[0].value), values[0])
        elif isinstance(node, yaml.SequenceNode):
            waiting += node.value[::-1]
        elif isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                value = fields(value).get("value", value) if "name" not in fields(value) else value
                if isinstance(value, yaml.ScalarNode) or is_applied(str(key.value).upper()):
                    yield entry(str(key.value), value)
                else:
                    waiting.append(value)
        elif _mentions_one(node.value):
            raise _unreadable(node.value, f"{path}:{node.start_mark.line + 1}")
