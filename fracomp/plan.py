"""What works with what: the engine for each purpose, or the reason why a model is refused.

``FEATURES`` are the properties of a model that some engine cannot handle. ``PURPOSES`` says, for
each thing that a user may ask, which features rule it out and in what words. docs/what-works.md
shows the same table, and a test holds it to this one.

A refusal that depends on the numbers or on the course of a run, such as a limit of size or a model
that never settles, is raised where it is found.
"""

import enum
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fracomp.derivation.binding import Instance
from fracomp.derivation.flows import terms_in
from fracomp.derivation.incidence import incidence_of
from fracomp.derivation.integral_form import integral_form
from fracomp.derivation.system import HOW_TO_HAVE_PEOPLE, NEEDS_PEOPLE
from fracomp.kernels import AgeHazard, Branch
from fracomp.operators import plain_order
from fracomp.support.errors import ModelError

MOST_MIXED_GROUPS = 64
"""Where people take their ages between groups, the grid's discount is a dense matrix."""

_MODEL = "The model"


def _signed(instance: Instance) -> str | None:
    return instance.system.declaration.signed or None


def _no_infection(instance: Instance) -> str | None:
    has_edge = any(flow.infectious for flow in instance.system.flows)
    return None if has_edge or incidence_of(instance) else _MODEL


def _signed_without_infected(instance: Instance) -> str | None:
    return None if instance.system.declaration.infected else _signed(instance)


def _infection_without_edge(instance: Instance) -> str | None:
    incidence = incidence_of(instance)
    return instance.system.compartments[min(incidence.new)] if incidence and incidence.new else None


def _operator(instance: Instance) -> str | None:
    return _MODEL if instance.system.has_operator else None


def _general_operator(instance: Instance) -> str | None:
    general = (operator for operator in instance.operators.flat if plain_order(operator) is None)
    return next((type(operator).__name__ for operator in general), None)


def _decay_without_jump(instance: Instance) -> str | None:
    form = integral_form(instance.system)
    return _MODEL if form and form.decays and form.starts_continuous else None


def _fractal(instance: Instance) -> str | None:
    return _MODEL if any((one.fractal or 1) < 1 for one in instance.operators.flat) else None


def _tempered_fractal(instance: Instance) -> str | None:
    return _fractal(instance) if any(one.decay() for one in instance.operators.flat) else None


def _uneven_fractal(instance: Instance) -> str | None:
    """With one power law, a factor on the right-hand sides changes no stability. Else it may."""
    if not _fractal(instance):
        return None
    if instance.lags:
        return "a lag"
    if name := _general_operator(instance):
        return f"the operator {name}"
    return "orders that differ" if len(set(instance.orders.flat)) > 1 else None


def _count(instance: Instance) -> str | None:
    return next((flow.place for flow in instance.system.counted), None)


def _lag(instance: Instance) -> str | None:
    return _MODEL if instance.lags else None


def _race(instance: Instance) -> str | None:
    stays = instance.system.stays
    return next((s.place for s in stays if isinstance(s.kernel, Branch | AgeHazard)), None)


def _flow_with_memory(instance: Instance) -> str | None:
    system, parameters = instance.system, instance.evaluate.parameters
    flows = system.flows if system.declaration.reads_flows else ()
    return next((flow.place for flow in flows if terms_in([flow.rate], parameters)), None)


def _moves(instance: Instance) -> str | None:
    return next((move.place for move in instance.system.declaration.moves), None)


def _moving_ages(instance: Instance) -> str | None:
    system = instance.system
    return next((system.stays[stay].place for stay in system.moving_stays), None)


def _widely_moving_ages(instance: Instance) -> str | None:
    return _moving_ages(instance) if instance.width > MOST_MIXED_GROUPS else None


def _count_of_moving_ages(instance: Instance) -> str | None:
    system = instance.system
    sources = {system.stays[stay].compartment for stay in system.moving_stays}
    return next((flow.place for flow in system.counted if flow.source in sources), None)


FEATURES: dict[str, Callable[[Instance], str | None]] = {
    "signed": _signed,
    "signed without infected": _signed_without_infected,
    "no infection": _no_infection,
    "infection without edge": _infection_without_edge,
    "operator": _operator,
    "general operator": _general_operator,
    "decay without jump": _decay_without_jump,
    "fractal": _fractal,
    "tempered fractal": _tempered_fractal,
    "uneven fractal": _uneven_fractal,
    "lag": _lag,
    "race": _race,
    "flow with memory": _flow_with_memory,
    "count": _count,
    "moves": _moves,
    "moving ages": _moving_ages,
    "widely moving ages": _widely_moving_ages,
    "count of moving ages": _count_of_moving_ages,
}
"""Each function returns None if the model lacks the feature, else the ``{found}`` of a refusal."""


class Refusal(NamedTuple):
    """The words of an error. In the message, ``{found}`` stands for what has the feature."""

    message: str
    hint: str


class Purpose(NamedTuple):
    """The engine that serves a purpose, and by feature the refusals, in the order of checking."""

    engine: str
    refusals: Mapping[str, Refusal]


_GRID_OBSTACLES = {
    "widely moving ages": f"people take their ages between more than {MOST_MIXED_GROUPS} groups",
    "count of moving ages": "a count takes people who have ages, and who also move between groups",
    "decay without jump": "its operator has both a decay and jump=False",
}


class Differences(enum.StrEnum):
    """The reasons for a gradient by differences that depend on the request, not on the model."""

    TOO_MANY_STEPS = "dt takes more steps than the grid's limit"
    MOVING_JUMP = "a floor or a mod has a compartment or a free name inside it"
    MOVING_EVENT = "a free name moves a pulse that takes people who have ages"
    SUDDEN_FUNCTION = "a free name is inside a function of time that is too sudden for a step"
    INACCURATE_GRID = "no grid that costs less is accurate enough"


def _needs_people(subject: str) -> dict[str, Refusal]:
    return {"signed": Refusal(f"{subject} {NEEDS_PEOPLE}: {{found}}.", HOW_TO_HAVE_PEOPLE)}


_OTHER_METHOD = "Leave out method."
_GRID = {
    feature: Refusal(f"method='grid' cannot solve this model: {reason}.", _OTHER_METHOD)
    for feature, reason in _GRID_OBSTACLES.items()
}
_MODES = {
    "race": Refusal(
        "{found} has clocks that race or a hazard by age, which give no sum of exponentials.",
        _OTHER_METHOD,
    )
}
_COHORT = {"operator": Refusal("An ad hoc model has no cohorts.", "Use method='modes'.")}
_L1 = {
    "moving ages": Refusal(
        "The L1 scheme has no rule for people who change group and keep their time in a stay.",
        _OTHER_METHOD,
    ),
    "count": Refusal(
        "{found} has a count, and the L1 scheme cannot find when its source runs out.",
        _OTHER_METHOD,
    ),
    "lag": Refusal("The L1 scheme has no rule for a lag.", _OTHER_METHOD),
    "fractal": Refusal(
        "The L1 scheme starts from the right-hand sides at time 0, where a fractal derivative "
        "makes them infinite.",
        "Leave out dt and method, so that the steps adapt.",
    ),
    "general operator": Refusal(
        "The L1 scheme takes differences of a plain power-law memory, and {found} is more than "
        "that.",
        "Leave out dt and method, so that the steps adapt.",
    ),
}
_INDIVIDUALS = {
    "operator": Refusal(
        "An ad hoc model has no individuals behind it: its derivatives were put in by hand, "
        "and no waiting time gives them, so there is nobody to simulate.",
        "Use fc.solve, or a constructive model such as ml_sir.",
    ),
    "lag": Refusal(
        "A rate with a lag depends on the past, and individuals are moved by the present alone.",
        "Use fc.solve, or write the delay as a stay with the kernel FixedDelay(tau).",
    ),
    "flow with memory": Refusal(
        "{found} uses a flow that depends on people's ages. Individuals make such a move one by "
        "one, so it has no rate for another to follow.",
        "Use fc.solve.",
    ),
}
_INFECTION = {
    "no infection": Refusal(
        "The model has no infection, so nobody infects anybody.",
        "Give an edge both a rate and an infectivity, such as infectivity={'I': 1}. In "
        "from_equations, list all that carry the infection as infected=.",
    )
}
_NAMED_CASES = {
    "signed without infected": Refusal(
        f"This analysis {NEEDS_PEOPLE}: {{found}}.",
        "If it has an infection, list the compartments that carry it as infected=.",
    )
}
_AT_THE_START = "Ask for r0 or growth_rate, which need only a few cases."
_INFECTION_EDGES = {
    "infection without edge": Refusal(
        "The infections of {found!r} are terms of its equation, and no edge with an infectivity. "
        "Once there are many cases, they do not say whom each one infects.",
        _AT_THE_START,
    ),
    "lag": Refusal(
        "With a lag, the present state does not say whom a case infects.",
        f"{_AT_THE_START} Or write the delay as a stay with the kernel FixedDelay(tau).",
    ),
    **_needs_people("This analysis"),
    **_INFECTION,
}
_SEPARATE_GROUPS = {
    "moves": Refusal(
        "{found}: this analysis takes each person to stay in one group.",
        "Ask for r0 or the instantaneous reproduction number, or solve the model.",
    )
}
_SMOOTH_FLOWS = {
    "count": Refusal(
        "{found} has a count, which stops when its source runs out, and this analysis needs "
        "flows that are smooth in the people.",
        "Solve the model, or give the edge a rate.",
    )
}
_WITHOUT_FRACTAL = "Solve the model, or leave out fractal."
_THRESHOLD = {
    "tempered fractal": Refusal(
        "The fractal factor fades with time and the tempering does not, so the model has no "
        "threshold, and no equilibrium but 0.",
        _WITHOUT_FRACTAL,
    )
}
_STABILITY = _THRESHOLD | {
    "uneven fractal": Refusal(
        "With {found}, stability depends on the size of the fractal factor, which keeps falling. "
        "No criterion is known for that.",
        "Leave out fractal: the equilibria are the same.",
    )
}
_STEADY_PACE = {
    "fractal": Refusal(
        "A fractal derivative slows the model without end. So cases have no one rate of growth, "
        "no season is like the last, and only a solve tells how an outbreak ends.",
        _WITHOUT_FRACTAL,
    )
}
_CLOSED_FORMS = {
    "race": Refusal(
        "{found} has clocks that race or a hazard by age. Its stay is then an integral, which has "
        "no formula here.",
        "r0(), equilibria() and elasticities() give numbers for any model.",
    )
}
_CASES = {
    "operator": Refusal(
        "An ad hoc model has no individuals to follow, so it has no case or frozen number.",
        "Use kind='instantaneous', or a constructive model such as ml_sir.",
    )
}

PURPOSES = {
    "solve": Purpose("auto", {}),
    "solve by modes": Purpose("modes", _MODES),
    "solve by cohort": Purpose("cohort", _COHORT),
    "solve by grid": Purpose("grid", _GRID),
    "solve by l1": Purpose("l1", _L1),
    "differentiate": Purpose("grid", {}),
    "simulate": Purpose("individuals", _needs_people("A simulation") | _INDIVIDUALS),
    "r0": Purpose("network", _NAMED_CASES | _INFECTION | _THRESHOLD),
    "growth_rate": Purpose("network", _NAMED_CASES | _INFECTION | _STEADY_PACE),
    "instantaneous number": Purpose("network", _INFECTION_EDGES | _THRESHOLD),
    "case number": Purpose("network", _INFECTION_EDGES | _SEPARATE_GROUPS | _CASES),
    "equilibria": Purpose("network", _STABILITY),
    "bifurcation": Purpose("network", _STABILITY),
    "final_size": Purpose("network", _STEADY_PACE),
    "symbolic": Purpose(
        "network", _NAMED_CASES | _SEPARATE_GROUPS | _SMOOTH_FLOWS | _STABILITY | _CLOSED_FORMS
    ),
    "audit": Purpose("auto", {}),
}


def plan(instance: Instance, purpose: str) -> str:
    """The engine that serves one of the ``PURPOSES`` for this model.

    The engine ``"auto"`` leaves the choice to the integrators, which make it by cost.

    Raises:
        ModelError: If a feature of the model rules the purpose out.
    """
    if (error := refusal(instance, purpose)) is not None:
        raise error
    if purpose == "differentiate" and grid_obstacle(instance):
        return "differences"
    return PURPOSES[purpose].engine


def refusal(instance: Instance, purpose: str) -> ModelError | None:
    """The error that ``plan`` would raise, or None if the model suits the purpose."""
    for feature, (message, hint) in PURPOSES[purpose].refusals.items():
        if (found := FEATURES[feature](instance)) is not None:
            return ModelError(message.format(found=found), hint)
    return None


def grid_obstacle(instance: Instance) -> str | None:
    """Why the grid can neither solve nor differentiate this model, as a clause; None if it can."""
    reasons = (why for feature, why in _GRID_OBSTACLES.items() if FEATURES[feature](instance))
    return next(reasons, None)
