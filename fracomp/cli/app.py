"""The list of commands, the entry point, and how errors and warnings reach the user."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer

from fracomp import __version__
from fracomp.cli.analyse import analyse
from fracomp.cli.compare import compare
from fracomp.cli.equations import equations
from fracomp.cli.explore import explore
from fracomp.cli.fit import fit
from fracomp.cli.listing import listing
from fracomp.cli.loading import blame
from fracomp.cli.overwriting import guarded
from fracomp.cli.run import run
from fracomp.cli.sample import sample
from fracomp.cli.simulate import simulate
from fracomp.cli.sweep import sweep
from fracomp.support.errors import FracompError, FracompWarning
from fracomp.support.startup import restore_interrupts
from fracomp.support.text import visible

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # rich would take the brackets of alpha[S] for markup.
)
for command in (run, sweep, simulate, equations, analyse, compare, explore, fit, sample):
    app.command()(guarded(command))
app.command("list")(listing)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fracomp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Compartmental models with memory."""


def main(args: Sequence[str] | None = None) -> None:
    """Run one command, by default that of ``sys.argv``, and exit with its status."""
    # Plots go to files. A model file may draw too, and a notebook passes on its own backend.
    os.environ["MPLBACKEND"] = "Agg"
    # Otherwise the collector walks all of numba and matplotlib on the way out, to no purpose.
    atexit.register(gc.freeze)
    with reported():
        restore_interrupts()
        # On Windows, typer would otherwise turn text such as the * of --missing into file names.
        app(args, prog_name="fracomp", windows_expand_args=False)


@contextmanager
def reported() -> Iterator[None]:
    """Print warnings and a user's mistakes as one line each. A bug keeps its traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Line by line, a closed pipe shows while typer can still handle it, and not at exit.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    with warnings.catch_warnings():
        warnings.simplefilter("default", FracompWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except KeyboardInterrupt:
            sys.exit(130)
        except MemoryError:
            _fail("There is not enough memory. Ask for a shorter run, or a longer step.")
        except Exception as error:
            message = blame(error)
            if message is None and not isinstance(error, FracompError):
                raise
            _fail(message or str(error))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say("Warning", str(message))


def _fail(message: str) -> NoReturn:
    _say("Error", message)
    sys.exit(1)


def _say(kind: str, message: str) -> None:
    line = " ".join(part.strip() for part in message.splitlines())
    print(f"{kind}: {visible(line)}", file=sys.stderr)
