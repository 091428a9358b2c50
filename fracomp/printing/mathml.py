"""The LaTeX notation as MathML, which a browser typesets with no script."""

import re
from collections.abc import Iterable, Sequence

from latex2mathml.converter import convert

from fracomp.derivation.binding import Instance
from fracomp.printing.equations import stated
from fracomp.printing.latex import Latex
from fracomp.printing.notation import Cases, Formula, Row


class MathML(Latex):
    """latex2mathml does not escape text, but ``Latex`` keeps ``<`` and ``&`` out of it."""

    digits = 12  # A page is for reading, so the rounding in 0.20500000000000002 is left off.
    transform_name = "ℒ"
    environment = "align*"  # latex2mathml does not align "aligned".

    def __init__(self, most_cases: int | None) -> None:
        self._most_cases = most_cases

    def transform(self, function: Formula) -> Formula:
        # Not a hat, as browsers do not stretch one over a product.
        return Formula(r"\mathcal{L}" + self.bracket(function.text, "[]"))

    def page(self, blocks: Iterable[Sequence[Row]]) -> str:
        kept = (list(map(self._abridged, block)) for block in blocks if block)
        pages = (convert(Latex.page(self, [block]), display="block") for block in kept)
        return "\n".join(re.sub(r' xmlns="[^"]*"', "", page, count=1) for page in pages)

    def _abridged(self, row: Row) -> Row:
        most = self._most_cases
        if most is None or not isinstance(row, Cases) or len(row.cases) <= most:
            return row
        head, last = row.cases[: most // 2], row.cases[-1]
        more = f"and {len(row.cases) - len(head) - 1:,} more cases"
        return Cases(row.left, [*head, (Formula(r"\vdots"), [more]), last])


def typeset(instance: Instance, most_cases: int | None = None) -> str:
    """The equations of ``instance``, as one ``math`` element for each block."""
    return stated(instance, MathML(most_cases))
