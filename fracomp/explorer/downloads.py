"""The files that the page hands out."""

import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fracomp.explorer import lines
from fracomp.explorer.state import State
from fracomp.integrators import solve
from fracomp.model import instance_of
from fracomp.plotting.style import label_time, plain
from fracomp.support.files import write_csv
from fracomp.support.text import visible

_MOST_KEYS = 20
_COLUMNS = 3
_CAPTION_WIDTH = 50


def file_name(model: str, suffix: str) -> str:
    stem = re.sub(r"\.(toml|py)\b", "", re.split(r"[/\\]", model)[-1])
    return (re.sub(r"[^\w+-]+", "_", stem).strip("_")[:80] or "model") + suffix


def model_file(state: State, model: str) -> bytes:
    return state.outcome(model).model.to_toml().encode()


def curves_file(state: State, model: str, view: lines.View) -> bytes:
    """Every compartment, then any groups that are shown, then the prediction of each column.

    The rows are the data's, so that each flow is counted once. Without data they are ``solve``'s.
    """
    outcome = state.outcome(model)
    rows = np.unique(np.concatenate([[], *(series.rows for series in outcome.series)]))
    t = state.t if np.ndim(state.t) else outcome.solution.t[-1]
    solution, calendar = solve(outcome.model, rows if rows.size else t), outcome.calendar
    groups = dict.fromkeys([None, *lines.groups_in(outcome, view)])
    names = [lines.label_of(name, group) for group in groups for name in solution]
    columns = [solution[name, group].tolist() for group in groups for name in solution]
    for series in outcome.series:
        if series.compartment is None:
            own = np.isin(series.curve_times, series.rows)
            known = dict(zip(series.curve_times[own], series.curve[own].tolist(), strict=True))
            names.append(f"{series.name}, predicted")
            columns.append([known.get(time, "") for time in solution.t])
    cells = zip(calendar.cells(solution.t + calendar.offset), *columns, strict=True)
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder, "curves.csv"), [calendar.heading, *names], cells)
        return path.read_bytes()


def figure_file(state: State, view: lines.View) -> bytes:
    """The curves, pins and data that are shown, as a PNG with a panel for each model."""
    from matplotlib.figure import Figure

    count = len(state.outcomes)
    across, down = min(count, _COLUMNS), -(-count // _COLUMNS)
    figure: Any = Figure(figsize=(2 + 4 * across, 4 * down), layout="constrained")
    for index, (name, outcome) in enumerate(state.outcomes.items()):
        ax = figure.add_subplot(down, across, index + 1, sharey=(figure.axes or [None])[0])
        for drawn, style in (
            (lines.curves(state, outcome, view), {}),
            (lines.pinned(state, name, view), {"lw": 1, "alpha": 0.6}),
            (lines.points(state, outcome, view), {"ls": "", "marker": "o", "ms": 3}),
        ):
            for line in drawn:
                pen = {"color": line.colour, "ls": (0, line.dash)} | style
                ax.plot(line.x, line.y, label=plain(line.label), **pen)
        label_time(ax)
        pins = (f"Pin {k}: {values}" for k, values in lines.pin_values(state, name).items())
        caption = [textwrap.fill(plain(visible(pin)), _CAPTION_WIDTH) for pin in pins]
        ax.set_xlabel("\n".join([ax.get_xlabel(), *caption]))
        ax.set(title=plain(visible(name)), ylabel=instance_of(outcome.model).contents)
        if 0 < len(ax.lines) <= _MOST_KEYS:
            ax.legend(fontsize="small").set_in_layout(False)
    if view.log:
        figure.axes[0].set_yscale("log", nonpositive="mask")
        figure.axes[0].set_ylim(lines.log_range(state, view))
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format="png", dpi=200)
    return file.getvalue()
