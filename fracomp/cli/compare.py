"""``fracomp compare``."""

from functools import partial
from pathlib import Path
from typing import Annotated

from fracomp.cli import options
from fracomp.cli.loading import load_models, started
from fracomp.cli.outputs import deliver, plot_writer, write_frame
from fracomp.studies import comparison
from fracomp.support.text import visible


def compare(
    models: options.ModelNames,
    settings: options.Settings = None,
    start: options.Start = None,
    until: options.Until = options.DEFAULT_UNTIL,
    rtol: options.Tolerance = options.DEFAULT_RTOL,
    out: Annotated[
        Path | None, options.output("a report, or only its table", ".html", ".htm", ".csv")
    ] = None,
    plot: options.PlotPath = None,
) -> None:
    """Solve and audit models, and set them side by side."""
    loaded = {name: started(model, start) for name, model in load_models(models, settings).items()}
    result = comparison.compare(loaded, until, rtol)
    deliver(
        lambda: _summary(result), (out, partial(_write, result)), (plot, plot_writer(result.plot))
    )


def _write(result: comparison.Comparison, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_frame(path, result.table.reset_index())
    else:
        result.to_html(path)


def _summary(result: comparison.Comparison) -> str:
    failed = (f"{visible(name)}\n{audit}" for name, audit in result.audits.items() if not audit)
    return "\n\n".join([str(result), *failed])
