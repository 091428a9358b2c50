"""LaTeX, kept to what amsmath, MathJax and KaTeX all read alike."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from fracomp.expressions.operations import OPERATIONS
from fracomp.printing.notation import Cases, Equation, Formula, Level, Notation, Note, Row, lines_of
from fracomp.printing.symbols import GREEK, Symbol
from fracomp.support.text import visible

_WIDTH = 60
_LETTERS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {"φ": r"\varphi"}
_RELATIONS = {"≥": r"\ge", "≤": r"\le", "≠": r"\ne", "≈": r"\approx", "∼": r"\sim", "∈": r"\in"}
_ARROWS = {"→": r"\to", "←": r"\leftarrow", "↔": r"\leftrightarrow", "⇒": r"\Rightarrow"}
_OPERATORS = {"∑": r"\Sigma", "∂": r"\partial", "√": r"\surd", "∗": r"\ast", "−": "-"}
_SIGNS = _RELATIONS | _ARROWS | _OPERATORS | {"∞": r"\infty", "′": r"\prime", "ℓ": r"\ell"}
_PLAIN = "0123456789+-"
# MathJax shows an escape inside \text as it is typed, so these are set outside, as mathematics.
_SPECIAL = (
    {character: f"\\{character}" for character in "$%&#_{}"}
    | {character: f"{{{character}}}" for character in "<>|"}
    | {letter: f"{{{command}}}" for letter, command in (_LETTERS | _SIGNS).items()}
    | {low: f"{{{{}}_{{{c}}}}}" for low, c in zip("₀₁₂₃₄₅₆₇₈₉₊₋", _PLAIN, strict=True)}
    | {high: f"{{{{}}^{{{c}}}}}" for high, c in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", _PLAIN, strict=True)}
    | {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "µ": r"{\mu}"}
)
_SPLIT = re.compile(f"([{re.escape(''.join(_SPECIAL))}])")
_NO_GLYPH = re.compile("[«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų]|[^\n -~¡-žȘșȚț‐-―‘’“”†‡•…]")
"""What pdflatex cannot set without a further package."""
_TALL = re.compile(r"\\(?:frac|sum|int)")


def for_pdflatex(latex: str) -> str:
    """``latex`` with its code point in place of each character that would stop pdflatex."""
    return _NO_GLYPH.sub(lambda found: f"[U+{ord(found[0]):04X}]", latex)


def _words(text: str) -> str:
    parts = filter(None, _SPLIT.split(visible(text)))
    return "".join(_SPECIAL.get(part) or f"\\text{{{part}}}" for part in parts)


def _name(name: str) -> str:
    letter = unicodedata.normalize("NFKC", GREEK.get(name, name))
    if letter in _LETTERS:
        return _LETTERS[letter]
    if re.fullmatch("[A-Za-z]|[0-9]+", name):
        return name
    return f"\\mathrm{{{name}}}" if re.fullmatch("[A-Za-z0-9]+", name) else _words(name)


class Latex(Notation):
    gap, dot, less, at_most = r"\,", r" \cdot ", "<", r"\le"
    infinity = Formula(r"\infty")
    transform_name = "A hat"
    environment = "aligned"

    def symbol(self, symbol: Symbol, indices: Sequence[str] = ()) -> Formula:
        stem = self.quoted(symbol.stem).text if symbol.literal else _name(symbol.stem)
        marks = [*map(_name, symbol.marks), "".join(map(_name, indices))]
        subscript = ",".join(filter(None, marks))
        return Formula(f"{stem}_{{{subscript}}}" if subscript else stem)

    def quoted(self, text: str) -> Formula:
        # Upright type is quotation enough, unless it could pass for a number, a sum or a word.
        plain = re.fullmatch(r"[^\W\d]\w*(?: \w+)+", text)
        return Formula(_words(text if plain else f"“{text}”"))

    def scientific(self, mantissa: str, exponent: int) -> Formula:
        if mantissa == "1":
            return Formula(f"10^{{{exponent}}}", Level.POWER)
        return Formula(f"{mantissa} \\times 10^{{{exponent}}}", Level.PRODUCT)

    def bracket(self, text: str, pair: str = "()") -> str:
        if _TALL.search(text):
            return f"\\left{pair[0]}{text}\\right{pair[1]}"
        return pair[0] + text + pair[1]

    def fraction(self, over: Formula, under: Formula) -> str:
        return f"\\frac{{{over.text}}}{{{under.text}}}"

    def superscript(self, exponent: Formula) -> str:
        return f"^{{{exponent.text}}}"

    def function(self, name: str, *args: Formula) -> Formula:
        inside = ", ".join(arg.text for arg in args)
        written = OPERATIONS[name].latex
        if "@" not in written:
            return Formula(written + self.bracket(inside))
        formula = written.replace("@", inside)
        return Formula(formula, Level.POWER) if written.endswith("}") else Formula(formula)

    def summation(self, index: str, body: Formula) -> Formula:
        return Formula(f"\\sum_{{{_name(index)}}} {self.tight(body, Level.OPEN)}", Level.OPEN)

    def integral(self, upper: Formula, body: Formula, variable: Formula) -> Formula:
        integrand = self.tight(body, Level.PRODUCT)
        text = f"\\int_0^{{{upper.text}}} {integrand}\\,\\mathrm{{d}}{variable.text}"
        return Formula(text, Level.OPEN)

    def transform(self, function: Formula) -> Formula:
        return Formula(f"\\widehat{{{function.text}}}")

    def marked(self, operator: Formula, letters: str) -> Formula:
        plain = re.fullmatch("[A-Za-z]+", letters)
        mark = f"\\mathrm{{{letters}}}" if plain else _words(letters)
        return Formula(f"{{}}^{{{mark}}}\\!{operator.text}")

    def page(self, blocks: Iterable[Sequence[Row]]) -> str:
        texts = (" \\\\\n".join(map(_row, block)) for block in blocks if block)
        body = " \\\\[1.5ex]\n".join(texts)
        return f"\\begin{{{self.environment}}}\n{body}\n\\end{{{self.environment}}}"


def _row(row: Row) -> str:
    if isinstance(row, Equation):
        lines = lines_of(row.right, _WIDTH, _length)
        return f"{row.left.text} &= " + " \\\\\n&\\quad ".join(lines)
    if isinstance(row, Cases):
        cases = " \\\\ ".join(f"{value.text} & {_note(when)}" for value, when in row.cases)
        return f"{row.left.text} &= \\begin{{cases}} {cases} \\end{{cases}}"
    return "&" + _note(row)


def _note(note: Note) -> str:
    return "".join(_words(part) if isinstance(part, str) else f"{{{part.text}}}" for part in note)


def _length(text: str) -> int:
    """Roughly how many characters wide ``text`` is when typeset."""
    text = re.sub(r"\\(?:frac|left|right|mathrm|text|,)|[{}_^]", "", text)
    return len(re.sub(r"\\[A-Za-z]+", "x", text))
