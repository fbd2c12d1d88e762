"""Line edits that mark themselves, so that they can be undone with no copy of the original."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from cbfgate.base.errors import InputError

_ADDED = "added by cbfgate"
_DISABLED = "disabled by cbfgate: "


@dataclass(frozen=True)
class Edit:
    """Adds lines around the one line that matches `anchor`; they may use its groups, as in \\1."""

    path: str
    anchor: str
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    disable: bool = False
    optional: bool = False
    is_statement: bool = False

    def apply(self, text: str) -> str:
        lines = text.split("\n")
        hits = [
            (i, m) for i, line in enumerate(lines) if (m := re.match(rf"\s*{self.anchor}", line))
        ]
        if not hits and self.optional:
            return text
        if len(hits) != 1:
            raise InputError(f"{self.path} has {len(hits)} lines like `{self.anchor}`, not one")
        index, match = hits[0]
        if self.is_statement and not _ends_a_statement(lines[:index]):
            raise InputError(f"{self.path}:{index + 1} must be a statement of its own, in braces")

        line = lines[index]
        comment = "//" if PurePath(self.path).suffix in (".cpp", ".hpp") else "#"
        indent = line[: len(line) - len(line.lstrip())]
        ending = "\r" if line.endswith("\r") else ""
        before, after = (
            [f"{indent}{match.expand(new)} {comment} {_ADDED}{ending}" for new in side]
            for side in (self.before, self.after)
        )
        kept = f"{comment} {_DISABLED}{line}" if self.disable else line
        return "\n".join([*lines[:index], *before, kept, *after, *lines[index + 1 :]])


def undo(text: str) -> str:
    lines = [line for line in text.split("\n") if not line.rstrip().endswith(_ADDED)]
    return "\n".join(re.sub(rf"^(//|#) {_DISABLED}", "", line) for line in lines)


def _ends_a_statement(lines: list[str]) -> bool:
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", "\n".join(lines), flags=re.S)
    return code.rstrip().endswith((";", "{", "}"))
