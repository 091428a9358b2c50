"""The names that the docs show, and their arguments, are a promise. ``public_api.txt`` lists them.

After adding to the API, rewrite the list with ``python -m tests.test_public_api``. A line that
goes, or changes by more than an optional argument, needs an upgrade step in the changelog.
"""

import inspect
import re
import warnings
from pathlib import Path

import pandas as pd
import typer

import fracomp as fc
from fracomp import models, operators, plugins
from fracomp.cli.app import app

LISTED = Path(__file__).with_name("public_api.txt")
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
CODE = re.findall(r"```.*?```|`.*?`", "".join(p.read_text("utf-8") for p in PAGES), re.DOTALL)
SHOWN = set(re.findall(r"\w+", " ".join(CODE)))


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, thing):
    for member in dir(thing):
        if not member.startswith("_") and member in SHOWN:
            method = getattr(thing if inspect.isclass(thing) else type(thing), member, None)
            yield f"{name}.{member}{signature(method) if inspect.isfunction(method) else ''}"


def results():
    model = models.sir(N=1000, gamma=0.01)
    solution = fc.solve(model, 20)
    data = pd.DataFrame({"I": solution["I"] * (1 + 0.01 * (-1) ** solution.t)}, solution.t)
    yield from (solution, fc.audit(model, 10), fc.compare({"a": model}, 10))
    yield from (fc.sweep(model, 10, {"tau": [3]}), fc.equilibria(model)[0])
    diagram = fc.bifurcation(model, "sigma", (0.1, 0.2))
    yield from (diagram, diagram.points[0], fc.symbolic(model))
    yield fc.global_sensitivity(model, None, {"tau": (1, 20)}, "r0", samples=8)
    fit = fc.fit(model, data, free={"tau": (1, 20)})
    yield from (fc.simulate(model, 10, runs=2, seed=1), fit)
    yield fc.derivatives(model, 10, ["tau"])["tau"]
    yield fc.optimal_control(model, 4, controls={"sigma": (0.1, 0.2)}, cost="I - sigma")
    yield fc.scenarios(model, 10, {"none": {}})
    options = dict(priors={"tau": (1, 20)}, loss="lognormal", method="laplace", draws=10)
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        posterior = fc.sample(model, data, **options)
        scores = fc.backtest(model, data, origins=[15], **options)
    yield from (posterior, scores, fc.compare_fits({"a": fit}), fc.explore(model, 10))


def described():
    for module in (fc, models, operators, plugins):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if thing in (fc.Solution, fc.Equilibrium):  # Users are given these, and make none.
                yield label
            elif not inspect.isclass(thing):
                yield label + signature(thing)
            elif issubclass(thing, Exception):
                yield f"{label} < {', '.join(base.__name__ for base in thing.__bases__)}"
            else:
                yield label + ("" if thing is fc.Kernel else signature(thing.__init__))
                base = operators.Operator if module is operators else fc.Kernel
                inherited = set(members(label, base)) if thing is not base else ()
                yield from (line for line in members(label, thing) if line not in inherited)
    for result in results():
        yield from members(type(result).__name__, result)
    for name, command in typer.main.get_command(app).commands.items():
        options = sorted(flag for option in command.params for flag in option.opts)
        yield f"$ fracomp {name} {' '.join(options)}".strip()


def test_the_api_is_as_listed():
    assert list(described()) == LISTED.read_text(encoding="utf-8").splitlines()


def test_the_reference_page_has_every_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = {*fc.__all__, *models.__all__, *operators.__all__, *plugins.__all__}
    assert names <= set(re.findall(r"^::: \S+\.(\w+)$", page, re.MULTILINE))


if __name__ == "__main__":
    LISTED.write_text("".join(f"{line}\n" for line in described()), encoding="utf-8")
