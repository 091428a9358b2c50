"""The LaTeX notation as MathML, which a browser typesets with no script."""

import re
from collections.abc import Iterable, Sequence

from latex2mathml.converter import convert

from fracomp.derivation.binding import Instance
from fracomp.printing.equations import stated
from fracomp.printing.latex import Latex
from fracomp.printing.notation import Formula, Row


class MathML(Latex):
    """latex2mathml does not escape text, but ``Latex`` keeps ``<`` and ``&`` out of it."""

    transform_name = "ℒ"
    environment = "align*"  # latex2mathml does not align "aligned".

    def transform(self, function: Formula) -> Formula:
        # Not a hat, as browsers do not stretch one over a product.
        return Formula(r"\mathcal{L}" + self.bracket(function.text, "[]"))

    def page(self, blocks: Iterable[Sequence[Row]]) -> str:
        pages = (convert(Latex.page(self, [block]), display="block") for block in blocks if block)
        return "\n".join(re.sub(r' xmlns="[^"]*"', "", page, count=1) for page in pages)


def typeset(instance: Instance) -> str:
    """The equations of ``instance``, as one ``math`` element for each block."""
    return stated(instance, MathML())
