"""``flow(A, B)`` in an expression. It is replaced by the flow's amount, so no later stage sees it.

That amount is a hazard times a head count, or a memory term. In an ad hoc model it is the amount
before any scaling of units, as if it had been written out.
"""

from collections.abc import Callable, Iterable, Sequence

import networkx as nx
import numpy as np

from fracomp.declaration.parameters import Parameters
from fracomp.declaration.schema import Declaration
from fracomp.derivation.derive import derive, transitions
from fracomp.derivation.system import System, Transition
from fracomp.expressions.tree import ZERO, Expr, add, replaced
from fracomp.kernels import Kernel
from fracomp.kernels.base import sorted_breaks
from fracomp.kernels.tempered import untempered
from fracomp.support.errors import ModelError

_MOST_NODES = 100_000
"""Flows that read flows are written out in full, which may double their length each time."""
_LEAST_JUMP = 1e-11
"""A smaller fall of a survival from one float to the next is rounding."""
_OUTSIDE = -1


def derive_with_flows(
    declaration: Declaration, parameters: Parameters
) -> tuple[System, Parameters]:
    """The system, and the parameters with an amount in place of each ``flow``."""
    if not declaration.reads_flows:
        return derive(declaration), parameters
    amounts = _Amounts(declaration, parameters)
    written = _mapped(declaration, amounts.written_out)
    definitions = {name: amounts.written_out(e) for name, e in parameters.definitions.items()}
    parameters = parameters.defined_as(definitions)
    system = derive(written)
    _check_uses(system, parameters)
    return system, parameters


def _name(flow: Expr) -> str:
    return f"flow({flow.value[0]}, {flow.value[1]})"


class _Amounts:
    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        self._parameters, self._flows = parameters, transitions(declaration)
        self._names: dict[int | None, str] = dict(enumerate(n.name for n in declaration.nodes))
        self._known: dict[Expr, Expr] = {}
        self._open: list[Expr] = []

    def written_out(self, expr: Expr) -> Expr:
        return replaced(expr, lambda node: self._amount(node) if node.op == "flow" else None)

    def _amount(self, flow: Expr) -> Expr:
        if flow in self._open:
            cycle = [*self._open[self._open.index(flow) :], flow]
            raise ModelError(
                f"Flows are defined in a cycle: {' -> '.join(map(_name, cycle))}.",
                "Give one of them a rate that does not use the others, or itself.",
            )
        if flow not in self._known:
            self._open.append(flow)
            amount = add(own.amount for own in self._between(flow))
            for node in self._parameters.reached([amount]):
                if node.op == "flow":
                    self._amount(node)
            self._open.pop()
            self._known[flow] = self.written_out(amount)
            if len(self._parameters.reached([self._known[flow]])) > _MOST_NODES:
                raise ModelError(f"{_name(flow)} is nested too deeply in flows.", "Simplify it.")
        return self._known[flow]

    def _between(self, flow: Expr) -> list[Transition]:
        ends = [(self._names.get(own.source), self._names.get(own.target)) for own in self._flows]
        found = [own for own, pair in zip(self._flows, ends, strict=True) if pair == flow.value]
        if not found:
            pairs = list(dict.fromkeys(f"flow({source}, {target})" for source, target in ends))
            raise ModelError(
                f"There is no {_name(flow)}.", f"The model has {', '.join(pairs[:20]) or 'none'}."
            )
        for own in found:
            if own.pulses:
                raise ModelError(
                    f"{_name(flow)} has pulses, which move people at once, and so at no rate.",
                    "Give what follows from them as Pulses too.",
                )
            if own.counted:
                raise ModelError(
                    f"{_name(flow)} is a count, which no expression can follow once its source "
                    "runs out.",
                    "Use the count's own value, through a parameter, or give the edge a rate.",
                )
        return found


def _mapped(declaration: Declaration, change: Callable[[Expr], Expr]) -> Declaration:
    """The declaration, with each expression that may vary changed."""

    def optional(expr: Expr | None) -> Expr | None:
        return None if expr is None else change(expr)

    edges = (
        edge._replace(
            rate=optional(edge.rate),
            probability=optional(edge.probability),
            count=optional(edge.count),
            infectivity=tuple(s._replace(factor=change(s.factor)) for s in edge.infectivity),
        )
        for edge in declaration.edges
    )
    nodes = (n._replace(birth=change(n.birth), death=change(n.death)) for n in declaration.nodes)
    return declaration._replace(
        nodes=tuple(nodes),
        edges=tuple(edges),
        scales=tuple(map(change, declaration.scales)),
        size=optional(declaration.size),
        moves=tuple(move._replace(rate=change(move.rate)) for move in declaration.moves),
    )


def terms_in(exprs: Iterable[Expr | None], parameters: Parameters) -> list[int]:
    """The memory terms that these expressions read."""
    nodes = parameters.reached(expr for expr in exprs if expr is not None)
    return list(dict.fromkeys(node.value for node in nodes if node.op == "term"))


def _check_uses(system: System, parameters: Parameters) -> None:
    """Refuse a flow with memory wherever the head counts alone must give the value."""
    declaration = system.declaration
    others = [(edge.place, edge.probability) for edge in declaration.edges]
    others += [(e.place, source.factor) for e in declaration.edges for source in e.infectivity]
    others += [(move.place, move.rate) for move in declaration.moves]
    others += [("A layer of contacts", scale) for scale in declaration.scales]
    for place, value in (*others, ("The size of a group", declaration.size)):
        if terms_in([value], parameters):
            raise ModelError(
                f"{place} uses a flow that depends on people's ages, which only a rate, a birth, "
                "a death or a count can do.",
                "Use the head counts here.",
            )
    lags = (node for node in parameters.reached(system.change) if node.op == "lag")
    for term in terms_in(lags, parameters):
        node = declaration.nodes[system.stays[system.terms[term].stay].compartment]
        if node.history is not None or node.past is not None:
            raise ModelError(
                f"{node.place} has a {'past' if node.history is None else 'history'}, and a lag "
                "reads a flow that depends on its ages. Such a flow is not known before time 0.",
                "Remove it, or write the delay as a stay with the kernel FixedDelay(tau).",
            )


def outflows_read(system: System, parameters: Parameters) -> tuple[int, ...]:
    """The stays whose clock's flow some expression reads."""
    if not system.declaration.reads_flows:
        return ()
    terms = (system.terms[term] for term in terms_in((f.rate for f in system.flows), parameters))
    return tuple(term.stay for term in terms if term.profile is None)


def check_no_bursts(
    system: System, kernels: Sequence[Sequence[Kernel | None]], read: Iterable[int]
) -> None:
    """Refuse to read a flow that moves people at once: those who enter and then leave together."""

    def jumps(stay: int) -> bool:
        return any(map(_has_jump, {id(kernel): kernel for kernel in kernels[stay]}.values()))

    if not (sudden := list(filter(jumps, read))):
        return
    # People enter together at the start, in a pulse, or as they leave another stay together.
    together = nx.DiGraph()
    together.add_node(_OUTSIDE)
    for index, node in enumerate(system.declaration.nodes):
        if node.initial != ZERO and node.history is None:
            together.add_edge(_OUTSIDE, index)
    together.add_edges_from((_OUTSIDE, flow.target) for flow in system.flows if flow.pulses)
    for index, stay in enumerate(system.stays):
        target = None if stay.flow is None else system.flows[stay.flow].target
        if target is not None and jumps(index):
            together.add_edge(stay.compartment, target)
    for stay in map(system.stays.__getitem__, sudden):
        if stay.compartment in nx.descendants(together, _OUTSIDE):
            raise ModelError(
                f"{stay.place}: people who enter together leave together, at a jump of the "
                "kernel, so this flow has no rate then for flow() to read.",
                "Use a kernel with no jump, such as a narrow Gamma, or give the initial people "
                "a history.",
            )


def _has_jump(kernel: Kernel | None) -> bool:
    if kernel is None:
        return False
    breaks = sorted_breaks(kernel)
    drops = kernel.survival(np.nextafter(breaks, 0)) - kernel.survival(breaks)
    if untempered(kernel)[0].trusted is True:
        return bool(np.any(drops > _LEAST_JUMP))
    return bool(np.any(drops > _LEAST_JUMP) or kernel._table.jumps().size)
