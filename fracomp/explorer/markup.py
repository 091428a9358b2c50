"""The page's text, as HTML. Whatever a user wrote passes through ``escaped``."""

from collections.abc import Iterable, Sequence

from fracomp.explorer import lines
from fracomp.explorer.outcome import Outcome
from fracomp.explorer.state import Estimate, State
from fracomp.model import Model
from fracomp.plotting.style import colour
from fracomp.studies import fragments
from fracomp.studies.audit import MEANINGS, Audit
from fracomp.studies.fragments import escaped, tagged
from fracomp.studies.results import cells_of, figures_of, time_of_peak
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
    solution, calendar = outcome.solution, outcome.calendar
    groups = lines.groups_in(outcome, view)
    group, rows = groups[0] if len(groups) == 1 else None, []
    for name in solution:
        found = figures_of(solution, name, group)
        cells = cells_of(outcome.model, found, solution.t[-1])
        if not calendar.dated and cells[1] != "never":  # The data may number its days otherwise.
            cells[1] = amount(calendar.offset + float(time_of_peak(*found, solution.t[-1])))
        label = key(lines.label_of(name, group), colour(state.compartments.index(name)))
        rows.append(
            f'<tr><th scope="row">{label}</th>{"".join(tagged("td", c) for c in cells)}</tr>'
        )
    heads = "", "peak", "on" if calendar.dated else f"at {calendar.heading}", "final"
    number = "none" if isinstance(outcome.r0, str) else amount(outcome.r0).replace("inf", "∞")
    return "".join(
        [
            f'<div class="figures"><div class="r0"><span>R<sub>0</sub> <b>{number}</b></span>',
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


def pins(state: State, model: str) -> str:
    """The key to the pinned curves."""
    return "".join(
        f'<p class="pin"><svg width="28" height="8"><path d="M0 4H28" stroke="currentColor" '
        f'stroke-dasharray="{" ".join(map(str, lines.DASHES[number - 1]))}"/></svg> '
        f"Pin {number}: {escaped(values)}</p>"
        for number, values in lines.pin_values(state, model).items()
    )


def estimate(outcome: Outcome, found: Estimate) -> str:
    values = ", ".join(f"{name} = {outcome.text(name)}" for name in found.free)
    summary = f"Fitted: {values}. Loss {amount(found.loss)}, AIC {found.aic:.1f}."
    return "".join([tagged("p", summary), *map(alarm, found.warnings)])


def differences(state: State, name: str) -> str:
    """The models whose value is not the one that their shared control shows."""
    shown, others = state.leader(name).text(name), dict[str, list[str]]()
    for model in state.numbers[name]:
        if (text := state.outcomes[model].text(name)) != shown:
            others.setdefault(text, []).append(model)
    listed = "; ".join(f"{text} in {', '.join(models)}" for text, models in others.items())
    return faint(f"It is {listed}, until you move it or press Enter.") if others else ""


def verdicts(audit: Audit) -> str:
    return "".join(
        f'<span class="chip {own.word}" title="{escaped(MEANINGS[check])}">'
        f"{check}: {own.word}</span>"
        for check, own in audit.verdicts.items()
    )


def diagram(model: Model, everyone: Sequence[str]) -> str:
    """The flow diagram, or why its drawing attributes are not valid."""
    try:
        return fragments.diagram(model, everyone, "The flows between the compartments")
    except FracompError as error:
        return alarm(str(error))
