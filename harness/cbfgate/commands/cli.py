"""The command line, and its exit codes."""

import os
import signal
import sys
from importlib import metadata
from typing import Annotated

import typer

from cbfgate.base.errors import InputError, RigError
from cbfgate.commands import campaigns, flying, incidents, judging, mutating, setup

_USAGE, _INCONCLUSIVE = 2, 3
_BISECT_SKIP, _BISECT_ABORT = 125, 128  # to git, 2 and 3 would mean a bad commit

app = typer.Typer(
    help="Tells whether PX4 firmware with the CBF safety filter is safe to flash.\n\n"
    "Exit codes: 0 pass, 1 fail, 2 bad input or usage, 3 inconclusive.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"cbfgate {metadata.version('cbfgate')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Print it, and exit."
        ),
    ] = False,
) -> None: ...


for command in (
    *(setup.init, flying.run, flying.fly, flying.versus),
    *(
        judging.check,
        judging.merge,
        judging.compare,
        judging.baseline,
        judging.accept,
        judging.verify,
    ),
    *(incidents.incident, incidents.log, incidents.topics),
    *(campaigns.seeds, campaigns.sorties, campaigns.search, campaigns.tune, mutating.mutate),
    *(setup.build, setup.toolchain, setup.patch, setup.image, setup.doctor),
):
    app.command(context_settings={"ignore_unknown_options": command is flying.run})(command)


def main() -> None:
    # The arrays are small, so BLAS threads would only take a core from the other workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("PYTEST_ADDOPTS", None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # From the words themselves, since a line that cannot be parsed must end the bisection too.
    is_bisecting = any(word.lower().startswith(("--bis", "-bis")) for word in sys.argv[1:])
    try:
        app()
    except SystemExit as ending:
        sys.exit(_BISECT_ABORT if is_bisecting and ending.code == _USAGE else ending.code)
    except InputError as error:
        print(f"cbfgate: {error}", file=sys.stderr)
        sys.exit(_BISECT_ABORT if is_bisecting else _USAGE)
    except (RigError, OSError) as error:
        print(f"cbfgate: inconclusive: {error}", file=sys.stderr)
        code = _BISECT_SKIP if isinstance(error, RigError) else _BISECT_ABORT
        sys.exit(code if is_bisecting else _INCONCLUSIVE)
    except Exception:
        # Python's own exit code for a crash is 1, which would blame the firmware.
        sys.excepthook(*sys.exc_info())
        sys.exit(_BISECT_ABORT if is_bisecting else _INCONCLUSIVE)
