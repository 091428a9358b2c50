"""``fracomp analyse``."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

from typer import Option

from fracomp.analysis import equilibria, final_size, growth_rate, r0, symbolic
from fracomp.analysis.network import Network
from fracomp.analysis.seasons import declared_period
from fracomp.analysis.time_dependence import held_at, time_dependent
from fracomp.cli import options
from fracomp.cli.loading import load_model
from fracomp.model import Model, instance_of
from fracomp.studies.sensitivity import elasticities
from fracomp.support.errors import CodeError, FracompError, LimitError, Trial, held_warnings
from fracomp.support.text import amount, table, visible

At = Annotated[
    str | None,
    Option(
        "--at",
        metavar="TIME|DATE",
        callback=options.time_or_date,
        help="Hold the parameters at their values of this time. By default, R0 and the growth "
        "rate follow periodic rates and hold others at 0, and the equilibria take their limits.",
    ),
]


def analyse(
    model: options.ModelName,
    settings: options.Settings = None,
    at: At = None,
    start: options.Start = None,
) -> None:
    """Print R0 with its formula and elasticities, the growth rate, equilibria and final size."""
    loaded = load_model(model, settings, start)
    network = Network(instance_of(loaded), for_threshold=True)
    time = held_at(network, at or 0.0)
    varies = bool(time_dependent(network))
    held = f" {network.instance.calendar.at(time)}" if varies else ""
    limits = " in the long run" if varies and at is None else held
    period = declared_period(network.instance) if at is None else None
    when, held = (None, f" over the period of {period:.6g}") if period else (time, held)
    questions: dict[str, Callable[[], str]] = {
        f"R0{held}": lambda: _r0(loaded, when),
        f"Growth rate{held}": lambda: f" {growth_rate(loaded, when):.6g}",
        f"Formula for R0{held}": lambda: _if_any(_formula, loaded, when),
        f"Elasticities of R0{held}": lambda: _if_any(_elasticities, loaded, when),
        f"Equilibria{limits}": lambda: _equilibria(loaded, None if at is None else time),
        "Final size": lambda: _indented([[n, amount(v)] for n, v in final_size(loaded).items()]),
    }
    for title, answer in questions.items():
        try:
            if text := answer():
                print(f"{title}:{text}")
        except CodeError:
            raise
        except FracompError as error:
            print(f"{title}: no answer. {visible(str(error))}")


def _r0(model: Model, time: float | None) -> str:
    """Word R0. In a closed population it may differ between the start and the equilibrium."""
    number = r0(model, time)
    if time is None or Network(instance_of(model), for_threshold=True).born_into:
        return f" {number:.6g}"
    # Where the equilibria have no answer, their own line says why.
    with suppress(LimitError), Trial(), held_warnings():
        first = equilibria(model, time)[0]
        if not first._endemic and not math.isclose(there := r0(model, time, first.state), number):
            return f" {number:.6g} at the start, and {there:.6g} at the disease-free equilibrium"
    return f" {number:.6g}"


def _equilibria(model: Model, at: float | None) -> str:
    found = equilibria(model, at)
    rows = [["", *(one._label for one in found)]]
    rows += [[name, *(amount(one.state[name]) for one in found)] for name in model.compartments]
    return _indented([*rows, ["leading root", *(_root(one.eigenvalue) for one in found)]])


def _if_any(answer: Callable[[Model, float | None], str], model: Model, time: float | None) -> str:
    """The answer, or no text, since many models have no formula or no named parameter."""
    with Trial():
        return answer(model, time)
    return ""


def _formula(model: Model, time: float | None) -> str:
    formula = symbolic(model, time).r0
    return "" if formula is None else f" {visible(str(formula))}"


def _elasticities(model: Model, time: float | None) -> str:
    found = elasticities(model, at=time)
    return _indented([[str(name), f"{value:.4g}"] for name, value in found.items()])


def _root(root: complex | None) -> str:
    if root is None:
        return "none"
    return f"{root.real:.4g}" + (f" +/- {root.imag:.4g}i" if root.imag else "")


def _indented(rows: list[list[str]]) -> str:
    return "".join(f"\n  {line}" for line in table(rows).splitlines())
