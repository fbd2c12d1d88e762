"""summary.md, for a CI job: the run's one screen, with everything else folded away below it."""

from collections.abc import Sequence
from pathlib import Path

from cbfgate.report import _brief, card, changes, margins
from cbfgate.report.margins import escaped, markdown_table
from cbfgate.verdict.run import RunVerdict


def to_markdown(run: RunVerdict, folder: Path | None = None, flags: Sequence[str] = ()) -> str:
    warnings = [f"Warning: {warning}" for warning in run.warnings]
    blocks = [f"## {escaped(margins.last_line(run))}", f"**{_prose(_brief.answer(run))}**"]
    blocks += map(_quoted, (*_brief.what_failed(run), *_brief.remarks(run)))
    blocks += map(escaped, (*warnings, *changes.headlines(run)))
    if moved := changes.rows(run)[: changes.BRIEF_ROWS]:
        blocks.append("\n".join(markdown_table(changes.HEADINGS, moved)))
    blocks += [changes.caption(run), *_listed(_brief.what_it_hits(run))]
    blocks += map(
        escaped, (_brief.about_the_hardened_filter(run), *margins.next_steps(run, folder, flags))
    )
    if run.flights:
        blocks += ["<details><summary>Every hazard and flight</summary>", *_rest(run), "</details>"]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _rest(run: RunVerdict) -> list[str]:
    heads = [f"{name} ({unit})" if unit else name for name, unit in margins.headings()]
    return [
        *_listed(card.sections(run)),
        "\n".join(markdown_table(heads, margins.rows(run))),
        *map(escaped, margins.notes(run)),
        *map(_quoted, margins.reasons(run)),
    ]


def _listed(sections: dict[str, list[str]]) -> list[str]:
    return [
        f"**{heading}**\n\n" + "\n".join(f"- {escaped(line)}" for line in lines)
        for heading, lines in sections.items()
    ]


def _quoted(text: str) -> str:
    return "\n".join(f"    {line}" for line in text.splitlines())


def _prose(text: str) -> str:
    """Escapes our own words for Markdown, but keeps the backticks that mark a command."""
    return "`".join(map(escaped, text.split("`")))
