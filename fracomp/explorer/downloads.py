"""The files that the page hands out."""

import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from fracomp.explorer import lines
from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import State
from fracomp.model import calendar_of, instance_of
from fracomp.plotting.style import label_time, plain
from fracomp.support.files import write_csv
from fracomp.support.text import visible

_MOST_KEYS = 20
_COLUMNS = 3


def file_name(model: str, suffix: str) -> str:
    stem = re.sub(r"\.(toml|py)\b", "", re.split(r"[/\\]", model)[-1])
    return (re.sub(r"[^\w+-]+", "_", stem).strip("_")[:80] or "model") + suffix


def model_file(outcome: Outcome) -> bytes:
    return outcome.model.to_toml().encode()


def curves_file(outcome: Outcome, view: lines.View) -> bytes:
    """Every compartment, then any groups that are shown, then the prediction of each column."""
    solution, calendar = outcome.solution, calendar_of(outcome.model)
    groups = dict.fromkeys([None, *lines.groups_in(outcome, view)])
    names = [lines.label_of(name, group) for group in groups for name in solution]
    columns = [solution[name, group].tolist() for group in groups for name in solution]
    for series in outcome.series:
        if series.compartment is None:
            known = dict(zip(series.curve_times.tolist(), series.curve.tolist(), strict=True))
            names.append(f"{series.name}, predicted")
            columns.append([known.get(time, "") for time in solution.t.tolist()])
    rows = zip(calendar.cells(solution.t), *columns, strict=True)
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder, "curves.csv"), [calendar.heading, *names], rows)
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
            (lines.pinned(state, name, view), {"ls": "--", "lw": 1, "alpha": 0.6}),
            (lines.points(state, outcome, view), {"ls": "", "marker": "o", "ms": 3}),
        ):
            for line in drawn:
                ax.plot(line.x, line.y, color=line.colour, label=plain(line.label), **style)
        label_time(ax)
        ax.set(title=plain(visible(name)), ylabel=instance_of(outcome.model).system.contents)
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
