"""The lists from which another form of a model is added to the page."""

from collections.abc import Callable, Sequence

from fracomp.explorer import markup, parts, style
from fracomp.explorer.state import State
from fracomp.studies.fragments import tagged
from fracomp.support.text import visible


class Offer:
    """A list of the ``forms`` that the models have, and a button that adds the chosen one.

    A model has all of these forms or none. If the list is empty, a note says why.
    """

    def __init__(
        self, title: str, verb: str, forms: Sequence[str], add: Callable[[str, str], None]
    ) -> None:
        self._forms = forms
        self.choices: dict[str, tuple[str, str]] = {}
        """By label, the model and its form."""
        self._list = parts.field(parts.Select, title, style.UNLABELLED, sizing_mode="stretch_width")
        self.button = parts.button(verb, lambda: add(*self.choices[self._list.value]))
        self.note = parts.text(visible=False)
        self.view = parts.column(
            parts.text(tagged("h3", title), margin=(8, 0, 4, 0)),
            parts.row(self._list, self.button),
            self.note,
            styles={"flex": "none"},
        )

    def show(self, state: State) -> None:
        given = (name for name in state.outcomes if name not in state.added)
        refusals = {name: state.form_refusal(name, self._forms[0]) for name in given}
        self.choices = {
            visible(f"{name} + {form}"): (name, form)
            for name, refusal in refusals.items()
            for form in self._forms
            if refusal is None and f"{name}+{form}" not in state.outcomes
        }
        labels = list(self.choices) or ["None to add"]
        self._list.param.update(options=labels, value=labels[0])
        self._list.disabled = self.button.disabled = not self.choices
        notes = "".join(markup.faint(f"{name}: {why}") for name, why in refusals.items() if why)
        folded = f'<details><summary class="faint">Why not?</summary>{notes}</details>'
        parts.say(self.note, folded if notes and not self.choices else "")
