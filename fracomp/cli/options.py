"""The arguments and options that commands share."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from fracomp.integrators.solve import METHODS
from fracomp.support.calendar import is_date
from fracomp.support.errors import FracompError
from fracomp.support.extras import import_extra
from fracomp.support.files import check_writable

DEFAULT_UNTIL = "200"
DEFAULT_RTOL = 1e-6
_TIMEOUT = 10.0

Command = Callable[..., None]

ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A name from 'fracomp list', file.toml, or file.py:attribute for a Model or a "
        "function that returns one. Add +constructive for its constructive form, or +OPERATOR for "
        "an ad hoc one, as in sir+AtanganaBaleanu.",
    ),
]
ModelNames = Annotated[
    list[str],
    Argument(
        metavar="MODEL...", help="Names from 'fracomp list', file.toml, or file.py:attribute."
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter: omega=3, 'omega=3*exp(-t/70)', 'omega={0: 3, 40: 1}', "
        "alpha=0.5,0.6,0.7 or 'alpha[S]=0.7'. May be repeated.",
    ),
]


def time_or_date(text: str | None) -> float | str | None:
    try:
        return text if text is None or is_date(text) else float(text)
    except ValueError:
        raise BadParameter(f"{text!r} is not a number, nor a date such as 2020-03-10.") from None


Until = Annotated[
    str, Option("--until", metavar="TIME|DATE", callback=time_or_date, help="The end of the run.")
]
Start = Annotated[
    str | None,
    Option("--start", metavar="DATE", help="The date of t = 0. Results then go by date."),
]
Method = Annotated[str, Option("--method", metavar="|".join(METHODS), help="The integrator.")]
Step = Annotated[
    float | None,
    Option(
        "--dt",
        metavar="STEP",
        help="A fixed step. Alone, it takes the most accurate method that has one.",
    ),
]
Tolerance = Annotated[
    float,
    Option(
        "--rtol",
        metavar="SHARE",
        help="The bound on the global error, as a share of each compartment's largest value.",
    ),
]


def output(what: str, *formats: str) -> Any:
    """An option that names a file to write. A bad path is refused before any work is done."""

    def check(path: Path | None) -> Path | None:
        if path is None:
            return None
        if path.suffix.lower() not in formats:
            raise FracompError(
                f"Cannot write {path}: its format is unknown.",
                f"End the name in {' or '.join(formats)}.",
            )
        check_writable(path)
        return path

    return Option(metavar="FILE", callback=check, help=f"Write {what}, as {' or '.join(formats)}.")


TablePath = Annotated[Path | None, output("a table", ".csv")]
PlotPath = Annotated[Path | None, output("a plot", ".png", ".pdf", ".svg", ".jpg", ".jpeg")]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Send the work to this Dask scheduler. The default is local threads.",
    ),
]


def taking(*templates: Command) -> Callable[[Command], Command]:
    """Give a command the options of these functions too. Its ``**given`` gathers them."""

    def extend(command: Command) -> Command:
        signatures = map(inspect.signature, (command, *templates))
        every = [p for own in signatures for p in own.parameters.values() if p.name != "given"]
        every.sort(key=lambda option: option.default is not option.empty)  # The required first.
        vars(command)["__signature__"] = inspect.Signature(every)
        command.__annotations__ = {option.name: option.annotation for option in every}
        return command

    return extend


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """What to pass as ``executor=``: a client of the scheduler, or None for local threads."""
    if address is None:
        yield None
        return
    hint = "Give the address that 'dask scheduler' prints, such as tcp://HOST:8786."
    if not address.strip():
        raise FracompError("--scheduler is empty.", hint)
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise FracompError(f"Cannot reach a scheduler at {address!r}: {error}.", hint) from None
    with client:
        yield client
