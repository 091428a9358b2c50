"""What commands write and print."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from fracomp.plotting.style import COLOURS, grid_inches
from fracomp.support.errors import FracompError
from fracomp.support.files import replacing, write_csv
from fracomp.support.text import table

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS = 30

Writer = Callable[[Path], None]


def plot_writer(plot: Callable[..., object], height: float = 4.2, columns: int = 1) -> Writer:
    """Saves what ``plot(ax=...)`` draws, on a figure of this height in inches.

    Many ``columns`` of data are drawn in a grid, which has a size of its own.
    """
    inches = grid_inches(columns + 1) if columns > COLOURS else (7, height)

    def write(path: Path) -> None:
        # A bare figure needs no display, nor the time that pyplot takes to import.
        from matplotlib.figure import Figure

        figure = Figure(figsize=inches, layout="constrained")
        plot(ax=figure.subplots())
        with replacing(path) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)

    return write


def write_frame(path: Path, frame: "DataFrame") -> None:
    """Its columns as CSV, with plain dates, and nothing where a value is missing."""
    dated = frame.astype({name: str for name in frame if frame[name].dtype.kind == "M"})
    write_csv(
        path, frame.columns, dated.astype(object).where(frame.notna(), "").to_numpy().tolist()
    )


def deliver(summary: Callable[[], str], *files: tuple[Path | None, Writer]) -> None:
    """Write the files that have a path, and print the summary.

    They may have taken hours to compute, so the failure of one costs none of the others, and is
    raised at the end. Printing comes last, since a closed pipe ends the command.
    """
    lines: list[str] = []
    written: list[str] = []
    failures: dict[str, Exception] = {}
    try:
        with _set_aside(failures, "The summary"):
            lines.append(summary())
        for path, write in files:
            if path is not None:
                with _set_aside(failures, str(path)):
                    write(path)
                    written.append(str(path))
    finally:
        if written:
            listed = " and ".join(filter(None, [", ".join(written[:-1]), written[-1]]))
            lines.append(f"Wrote {listed}.")
        if lines:
            print("\n".join(lines))
    for error in failures.values():
        if not isinstance(error, FracompError):
            raise error
    if failures:
        reasons = (f"{what} was not written. {error}" for what, error in failures.items())
        raise FracompError(" ".join(reasons))


@contextmanager
def _set_aside(failures: dict[str, Exception], what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        failures[what] = error


def short_table(header: list[str], rows: Iterable[list[str]], count: int, left: int = 1) -> str:
    """The first few of ``count`` rows."""
    text = table([header, *islice(rows, _MOST_ROWS)], left)
    if count > _MOST_ROWS:
        text += f"\nand {count - _MOST_ROWS:,} more, which --out writes too"
    return text
