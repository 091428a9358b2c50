"""Plain text. It keeps the user's spelling, and adds only ASCII, which any terminal can show."""

import re
from collections.abc import Iterable, Sequence

from fracomp.printing.notation import Cases, Equation, Formula, Level, Notation, Note, Row, lines_of
from fracomp.printing.symbols import Symbol
from fracomp.support.text import visible

_WIDTH = 88


class Text(Notation):
    gap, dot, less, at_most = " ", " * ", "<", "<="
    infinity = Formula("inf")
    transform_name = "Laplace[...]"

    def symbol(self, symbol: Symbol, indices: Sequence[str] = ()) -> Formula:
        stem, marks = symbol.stem, symbol.marks
        if symbol.spelling is not None:
            stem, marks = symbol.spelling, ()
        parts = [m if re.fullmatch(r"\w+", m) else self.quoted(m).text for m in marks]
        parts += ["".join(indices)] if indices else []
        text = self.quoted(stem).text if symbol.literal else stem
        if len(parts) > 1:
            return Formula(f"{text}_{{{','.join(parts)}}}")
        return Formula("_".join([text, *parts]))

    def quoted(self, text: str) -> Formula:
        return Formula("`" + visible(text.replace("\\", "\\\\").replace("`", "\\`")) + "`")

    def scientific(self, mantissa: str, exponent: int) -> Formula:
        return Formula(f"{mantissa}e{exponent}")

    def bracket(self, text: str, pair: str = "()") -> str:
        return pair[0] + text + pair[1]

    def fraction(self, over: Formula, under: Formula) -> str:
        return f"{self.tight(over, Level.PRODUCT)} / {self.tight(under, Level.POWER)}"

    def before_sum(self, fraction: str) -> str:
        return self.bracket(fraction)

    def superscript(self, exponent: Formula) -> str:
        if "_" in exponent.text:  # Or else the subscript would seem to belong to the base.
            return "^" + self.bracket(exponent.text)
        return "^" + self.tight(exponent, Level.ATOM)

    def function(self, name: str, *args: Formula) -> Formula:
        return Formula(f"{name}({', '.join(arg.text for arg in args)})")

    def summation(self, index: str, body: Formula) -> Formula:
        return Formula(f"sum_{index} {self.tight(body, Level.OPEN)}", Level.OPEN)

    def integral(self, upper: Formula, body: Formula, variable: Formula) -> Formula:
        text = f"integral_0^{upper.text} {self.tight(body, Level.PRODUCT)} d{variable.text}"
        return Formula(text, Level.OPEN)

    def transform(self, function: Formula) -> Formula:
        return Formula(f"Laplace[{function.text}]")

    def marked(self, operator: Formula, letters: str) -> Formula:
        return operator

    def page(self, blocks: Iterable[Sequence[Row]]) -> str:
        return "\n\n".join("\n".join(map(_row, block)) for block in blocks if block)


def _row(row: Row) -> str:
    if not isinstance(row, Equation | Cases):
        return sentence(row)
    if isinstance(row, Equation):
        lines = lines_of(row.right, _WIDTH)
    else:
        width = max(len(value.text) for value, _ in row.cases)
        lines = [f"{value.text:{width}}  {sentence(condition)}" for value, condition in row.cases]
    start = f"{row.left.text} = "
    return start + ("\n" + " " * len(start)).join(lines)


def sentence(note: Note) -> str:
    return "".join(visible(part) if isinstance(part, str) else part.text for part in note)
