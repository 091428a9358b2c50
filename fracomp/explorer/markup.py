"""The page's text, as HTML. Whatever a user wrote passes through ``escaped``."""

from collections.abc import Iterable, Mapping, Sequence

from fracomp.explorer import lines
from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import Estimate, State
from fracomp.model import Model, calendar_of
from fracomp.plotting.style import colour
from fracomp.studies import fragments
from fracomp.studies.audit import Audit
from fracomp.studies.audit import outcome as verdict
from fracomp.studies.fragments import escaped, tagged
from fracomp.studies.results import cells_of, figures_of
from fracomp.support.errors import FracompError
from fracomp.support.text import amount


def faint(text: str) -> str:
    return f'<p class="faint">{escaped(text)}</p>'


def alarm(text: str) -> str:
    return f'<p class="alarm" role="alert">{escaped(" ".join(text.splitlines()))}</p>'


def key(label: str, ink: str) -> str:
    return f'<span class="key" style="background: {ink}"></span>{escaped(label)}'


def keys(pairs: Iterable[tuple[str, str]]) -> str:
    return f'<p class="faint">{" &ensp;".join(key(*pair) for pair in pairs)}</p>'


def work(label: str, share: float) -> str:
    value = f' value="{share:.3f}"' if share else ""
    return f'<p role="status">{escaped(label)}…<progress{value}></progress></p>'


def figures(state: State, outcome: Outcome, view: lines.View) -> str:
    """R0, the error, and each compartment's peak and final value: of one group, if one is shown."""
    solution, calendar = outcome.solution, calendar_of(outcome.model)
    groups = lines.groups_in(outcome, view)
    group, rows = groups[0] if len(groups) == 1 else None, []
    for name in solution:
        cells = cells_of(outcome.model, figures_of(solution, name, group))
        label = key(lines.label_of(name, group), colour(state.compartments.index(name)))
        rows.append(
            f'<tr><th scope="row">{label}</th>{"".join(tagged("td", c) for c in cells)}</tr>'
        )
    heads = "", "peak", "on" if calendar.dated else "at t", "final"
    number = "none" if isinstance(outcome.r0, str) else amount(outcome.r0).replace("inf", "∞")
    return "".join(
        [
            f'<div class="figures"><div class="r0">R<sub>0</sub><b>{number}</b>',
            f'<span class="faint" title="By the {solution.method} integrator, as a share ',
            f"of a compartment's largest value\">solver error {solution.error:.0e}</span></div>",
            f'<div class="scroll"><table><thead><tr>{"".join(tagged("th", h) for h in heads)}</tr>',
            f"</thead><tbody>{''.join(rows)}</tbody></table></div></div>",
            faint(f"No R0: {outcome.r0}") if isinstance(outcome.r0, str) else "",
            *map(alarm, outcome.warnings),
        ]
    )


def shades(groups: Sequence[str], drawn: int) -> str:
    """The key to curves that are split by group."""
    if drawn == lines.MOST_LINES:
        return faint(f"Only the first {drawn} curves are drawn. Hide some, or pick one group.")
    if len(groups) < 2:
        return ""
    return keys((label, lines.shade("#808080", i, len(groups))) for i, label in enumerate(groups))


def estimate(found: Estimate) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in found.parameters.items())
    summary = f"Fitted: {values}. Loss {amount(found.loss)}, AIC {found.aic:.1f}."
    return "".join([tagged("p", summary), *map(alarm, found.warnings)])


def differences(values: Mapping[str, float]) -> str:
    """The models whose value is not the one that their shared control shows."""
    shown = next(iter(values.values()))
    others = [f"{model} has {value:.10g}" for model, value in values.items() if value != shown]
    return faint(f"{', '.join(others)}, until this is moved.") if others else ""


def verdicts(audit: Audit) -> str:
    return "".join(
        f'<span class="chip {verdict(passed)}">{check}: {verdict(passed)}</span>'
        for check, passed in audit.passed.items()
    )


def diagram(model: Model, everyone: Sequence[str]) -> str:
    """The flow diagram, or why its drawing attributes are not valid."""
    try:
        return fragments.diagram(model, everyone, "The flows between the compartments")
    except FracompError as error:
        return alarm(str(error))
