"""The memory terms of a compartment, each in the simplest form that its kernel allows."""

from fracomp.derivation.system import served
from fracomp.expressions.tree import ZERO, Expr, add, divide, multiply, walk
from fracomp.kernels import (
    AgeFunction,
    AgeHazard,
    Branch,
    Kernel,
    PowerMemory,
    expressions,
    memory_form,
)
from fracomp.printing.formulas import NOW, START, Formulas, Point, call, field, python_name
from fracomp.printing.notation import UNIT, Cases, Equation, Formula, Note, Row
from fracomp.printing.symbols import Symbol


class MemoryNotation:
    """Writes the rows for one compartment. ``uses`` collects the notation that needs a note."""

    def __init__(self, formulas: Formulas, compartment: int, uses: set[str], alone: bool) -> None:
        self.formulas, self.notation, self.system = formulas, formulas.notation, formulas.system
        self.compartment, self.uses = compartment, uses
        self.stays = self.system.stays_of[compartment]
        name = self.system.compartments[compartment]
        taken = multiply(self.system.demand[compartment], served(name))
        counted = ZERO if taken == ZERO else divide(taken, Expr("count", value=name))
        self.hazard = add([self.system.hazard[compartment], counted])
        self.history = self.system.declaration.nodes[compartment].history
        self.moves = self.system.moves[compartment]
        whole = formulas.compartment(compartment)
        self.marks = () if alone else (whole.stem, *whole.marks)
        self._discounted = self._has_past = False
        self._unmoved: dict[int, Symbol] = {}
        self._survivals: dict[int, Formula] = {}
        self._profiles: dict[int, Formula] = {}
        self._racing: list[Kernel] = []

    def rows(self) -> list[Row]:
        terms = [term for stay in self.stays for term in self.system.stays[stay].terms]
        rows = [row for term in terms for row in self._term(term)]
        if self.history is not None and (self._has_past or len(self.stays) > 1):
            rows += self._past()
        rows += [self._unmoved_row(stay) for stay in self._unmoved]
        if self._discounted:
            rows += self._propagator_rows() if self.moves else [self._discount_row()]
        rows += [self._profile_row(term) for term in self._profiles]
        rows += [row for stay in self._survivals for row in self._survival_rows(stay)]
        return rows + self._race_rows()

    def initial(self, stay: int) -> Formula:
        """The people in one of several stays at time 0."""
        if self.history is not None:
            return self.formulas.state(self._older(stay), START)
        return self.notation.product(self._share(stay), self._everyone())

    def _everyone(self) -> Formula:
        return self.formulas.state(self.formulas.compartment(self.compartment), START)

    def _share(self, stay: int, depth: int = 0) -> Formula:
        return self.formulas.write(self.system.stays[stay].probability, START._replace(depth=depth))

    def _term(self, index: int) -> list[Row]:
        """The row of one memory term, and that of its kernel if it is a general convolution."""
        formulas, notation = self.formulas, self.notation
        stay, profile, _ = self.system.terms[index]
        kernel = self.system.stays[stay].kernel
        form = None if isinstance(profile, Expr) else memory_form(kernel, profile)
        left = formulas.state(formulas.terms[index])
        rest: list[Row] = []
        if form is not None and form.order == 1:
            # No memory, so the ages of the initial people make no difference either.
            people = formulas.state(self.formulas.people(stay))
            parts = [*self._cut_off(form, index, people), self._scaled(form, people)]
            return [Equation(left, notation.sum(*parts))]
        if form is not None:
            people = self._remembered(stay, NOW)
            parts = [*self._cut_off(form, index, people), self._fractional(form, stay, people)]
        else:
            convolution, rest = self._convolution(index)
            parts = [convolution]
        if self.history is not None:
            later = notation.sum(formulas.t, formulas.age)
            parts.append(self._aged(stay, self._weight(index, later)))
        return [Equation(left, notation.sum(*parts)), *rest]

    def _tempering(self, form: PowerMemory) -> Formula:
        return self.notation.sum(*(field(self.formulas, rate) for rate in form.tempering))

    def _cut_off(self, form: PowerMemory, term: int, people: Formula) -> list[Formula]:
        """The outflow that tempering adds, as a list that is empty where there is none."""
        if form.tempering and self.system.terms[term].profile is None:
            return [self.notation.product(self._tempering(form), people)]
        return []

    def _scaled(self, form: PowerMemory, rest: Formula) -> Formula:
        """``rest`` times rate^α, or times scale^−α."""
        notation, order = self.notation, field(self.formulas, form.order)
        if form.rate is not None:
            rate = field(self.formulas, form.rate)
            return notation.product(rate if order == UNIT else notation.power(rate, order), rest)
        scale = field(self.formulas, form.scale or 0)
        if order == UNIT:
            return notation.quotient(rest, scale)
        return notation.product(notation.power(scale, notation.negative(order)), rest)

    def _fractional(self, form: PowerMemory, stay: int, people: Formula) -> Formula:
        """A power-law memory, as a Riemann-Liouville derivative under the discount."""
        formulas, notation = self.formulas, self.notation
        self.uses.add("derivative")
        if isinstance(form.order, str):
            order = notation.sum(UNIT, notation.negative(field(formulas, form.order)))
        else:
            order = notation.number(round(1 - form.order, 15))
        outside = self._discount()
        operand = notation.product(people, *map(notation.inverse, outside))
        if self.moves:
            operand = self._unmoved_people(stay, None)
        if form.tempering:
            exponent = notation.product(self._tempering(form), formulas.t)
            outside.append(notation.function("exp", notation.negative(exponent)))
            operand = notation.product(notation.function("exp", exponent), operand)
        derivative = notation.derivative(formulas.derivative, order, operand)
        return self._scaled(form, self._summed(notation.product(*outside, derivative)))

    def _convolution(self, term: int) -> tuple[Formula, list[Row]]:
        """Any other memory, as an integral, with the row that defines its kernel."""
        formulas, notation = self.formulas, self.notation
        self.uses.add("transform")
        stay, profile, _ = self.system.terms[term]
        own = formulas.terms[term]
        marks = (own.stem, *own.marks) if len(self.system.terms) > 1 else ()
        by_group = self._varies(self.system.stays[stay].kernel) or self._varies(profile)
        kernel = formulas.indexed(formulas.memory_kernel(*marks), by_group)
        past = self._past_time()
        people = [self._remembered(stay, Point(past)), *map(notation.inverse, self._discount(past))]
        body = notation.product(
            notation.at(kernel, notation.sum(formulas.t, notation.negative(past))),
            *([self._unmoved_people(stay, past)] if self.moves else people),
        )
        value = self._summed(
            notation.product(*self._discount(formulas.t), notation.integral(formulas.t, body, past))
        )
        weight, survival = self._weight(term), self._survival(stay)
        ratio = notation.quotient(notation.transform(weight), notation.transform(survival))
        return value, [Equation(notation.transform(kernel), ratio)]

    def _past_time(self) -> Formula:
        return self.formulas.plain("u v w")

    def _varies(self, holder: object) -> bool:
        if holder is None or isinstance(holder, Expr):
            return holder is not None and self.formulas.differs_by_group(holder)
        known = self.system.declaration.fields
        return self.formulas.differs_by_group(*(known[text] for text in expressions(holder)))

    def _discount(self, time: Formula | None = None) -> list[Formula]:
        """θ as a list of factors, which is empty where there are no hazards."""
        if self.hazard == ZERO and not self.moves:
            return []
        self._discounted = True
        symbol = self.formulas.letter("theta Theta", *self.marks)
        theta = self.formulas.indexed(symbol, self.formulas.differs_by_group(self.hazard))
        theta = self._propagator(0) if self.moves else theta
        return [theta if time is None else self.notation.at(theta, time)]

    def _propagator(self, depth: int) -> Formula:
        """With moves θ is a matrix. Its second index is the group in which people began."""
        formulas = self.formulas
        indices = [formulas.index(depth), formulas.index(1)]
        return self.notation.symbol(formulas.letter("theta Theta", *self.marks), indices)

    def _summed(self, body: Formula) -> Formula:
        return self.notation.summation(self.formulas.index(1), body) if self.moves else body

    def _unmoved_people(self, stay: int, time: Formula | None) -> Formula:
        """The head count Y by group of origin. The true head count is θ Y."""
        symbol = self.formulas.letter("Y Z", *self.marks, *self.formulas.number(stay))
        return self.formulas.state(self._unmoved.setdefault(stay, symbol), Point(time, 1))

    def _unmoved_row(self, stay: int) -> Row:
        carried = self.notation.product(*self._discount(), self._unmoved_people(stay, None))
        return Equation(self._summed(carried), self._remembered(stay, NOW))

    def _propagator_rows(self) -> list[Row]:
        formulas, notation, theta = self.formulas, self.notation, self._propagator(0)
        i, j, k = map(formulas.index, range(3))
        terms = []
        for move in self.moves:
            matrix, rate = (
                formulas.contacts(move.matrix, 0, 2),
                formulas.write(move.rate, Point(None, 2)),
            )
            terms.append(notation.summation(k, notation.product(matrix, rate, self._propagator(2))))
        if self.hazard != ZERO:
            terms.append(notation.negative(notation.product(formulas.write(self.hazard), theta)))
        same: Note = ["if ", notation.symbol(Symbol(i)), " is ", notation.symbol(Symbol(j))]
        other: Note = ["otherwise"]
        start = [(notation.number(1), same), (notation.number(0), other)]
        return [
            Equation(notation.prime(theta), notation.sum(*terms)),
            Cases(notation.at(theta, notation.number(0)), start),
        ]

    def _discount_row(self) -> Row:
        formulas, notation = self.formulas, self.notation
        if formulas.parameters.needs(self.hazard):
            past = self._past_time()
            exponent = notation.integral(formulas.t, formulas.write(self.hazard, Point(past)), past)
        else:
            exponent = notation.product(formulas.write(self.hazard), formulas.t)
        (theta,) = self._discount(formulas.t)
        return Equation(theta, notation.function("exp", notation.negative(exponent)))

    def _of_stay(self, stems: str, stay: int) -> Formula:
        symbol = self.formulas.letter(stems, *self.marks, *self.formulas.number(stay))
        return self.formulas.indexed(symbol, self._varies(self.system.stays[stay].kernel))

    def _survival(self, stay: int) -> Formula:
        return self._survivals.setdefault(stay, self._of_stay("phi Phi", stay))

    def _density(self, stay: int) -> Formula:
        return self._of_stay("psi Psi", stay)

    def _weight(self, term: int, age: Formula | None = None) -> Formula:
        """ψ for an outflow, and ρφ for a pressure."""
        stay, profile, _ = self.system.terms[term]
        kernel, survival = self.system.stays[stay].kernel, self._survival(stay)
        if profile is None:
            factors = [self._density(stay)]
        else:
            symbol = self.formulas.letter("rho chi", *self.formulas.terms[term].marks)
            # A named profile may take numbers from the kernel.
            reads = None if isinstance(profile, Expr | AgeFunction) else kernel
            rho = self.formulas.indexed(symbol, self._varies(profile) or self._varies(reads))
            factors = [self._profiles.setdefault(term, rho), survival]
        if age is not None:
            factors = [self.notation.at(factor, age) for factor in factors]
        return self.notation.product(*factors)

    def _survival_rows(self, stay: int) -> list[Row]:
        kernel, survival = self.system.stays[stay].kernel, self._survivals[stay]
        if kernel is None:
            return [Equation(self.notation.at(survival, self.formulas.age), UNIT)]
        if isinstance(kernel, Branch):
            return self._branch_rows(stay, kernel)
        return self._clock_rows(kernel, survival, self._density(stay), self.formulas.number(stay))

    def _clock_rows(
        self, kernel: Kernel, survival: Formula, density: Formula, number: tuple[str, ...]
    ) -> list[Row]:
        formulas, notation, age = self.formulas, self.notation, self.formulas.age
        if not isinstance(kernel, AgeHazard):
            words = survival, " and ", density, " are the survival and density of "
            return [[*words, *call(formulas, kernel), "."]]
        hazard, younger = self._of_clock("h eta", kernel, number), self._past_time()
        cumulative = notation.integral(age, notation.at(hazard, younger), younger)
        survival, hazard = notation.at(survival, age), notation.at(hazard, age)
        return [
            Equation(survival, notation.function("exp", notation.negative(cumulative))),
            Equation(notation.at(density, age), notation.product(hazard, survival)),
            Equation(hazard, formulas.write(kernel.formula.expr)),
        ]

    def _of_clock(self, stems: str, clock: Kernel, number: tuple[str, ...]) -> Formula:
        symbol = self.formulas.letter(stems, *self.marks, *number)
        return self.formulas.indexed(symbol, self._varies(clock))

    def _racer(self, clock: Kernel) -> tuple[Formula, Formula, tuple[str, ...]]:
        """The survival, density and number that a racing clock has by itself."""
        if not any(clock is known for known in self._racing):
            self._racing.append(clock)
        number = (str(1 + [clock is known for known in self._racing].index(True)),)
        return (
            self._of_clock("G Phi", clock, number),
            self._of_clock("g Psi", clock, number),
            number,
        )

    def _branch_rows(self, stay: int, branch: Branch) -> list[Row]:
        """The chance that one clock of a race rings first, and the stay of those whom it moves."""
        notation, age = self.notation, self.formulas.age
        racers = list(map(self._racer, branch.race.clocks))
        factors = [racers.pop(branch.winner)[1], *(racer[0] for racer in racers)]
        first = notation.product(*(notation.at(factor, age) for factor in factors))
        *others, chance = map(self._chance, range(stay - branch.winner, stay + 1))
        won = notation.integral(notation.infinity, first, age)
        if branch.winner == len(racers):  # The last branch also holds those who never leave.
            won = notation.sum(UNIT, *map(notation.negative, others))
        density, younger = self._density(stay), self._past_time()
        left = notation.integral(age, notation.at(density, younger), younger)
        return [
            Equation(chance, won),
            Equation(notation.at(density, age), notation.quotient(first, chance)),
            Equation(
                notation.at(self._survivals[stay], age), notation.sum(UNIT, notation.negative(left))
            ),
        ]

    def _chance(self, stay: int) -> Formula:
        parts = walk(self.system.stays[stay].probability)
        return self.formulas.write(next(part for part in parts if part.op == "chance"))

    def _race_rows(self) -> list[Row]:
        rows = [
            row for clock in self._racing for row in self._clock_rows(clock, *self._racer(clock))
        ]
        if self._racing:
            whole = self.formulas.state(self.formulas.compartment(self.compartment))
            rows.append(
                ["The clocks of ", whole, " race. Each part holds those whom one clock moves."]
            )
        return rows

    def _profile_row(self, term: int) -> Row:
        profile = self.system.terms[term].profile
        left = self.notation.at(self._profiles[term], self.formulas.age)
        if isinstance(profile, Expr):
            return Equation(left, self.formulas.write(profile))
        named: Note = []
        if isinstance(profile, AgeFunction):
            named = [f"the Python function {python_name(profile.function)}"]
        elif profile is not None:
            named = call(self.formulas, profile)
        return [left, ", the infectivity by age, is ", *named, "."]

    def _older(self, stay: int) -> Symbol:
        return self.formulas.part(self.formulas.people(stay), "old")

    def _remembered(self, stay: int, point: Point) -> Formula:
        """Those on whom the memory kernel acts: all but the initial people, if they have a past."""
        people = self.formulas.state(self.formulas.people(stay), point)
        if self.history is None:
            return people
        self._has_past = True
        older = self.formulas.state(self._older(stay), point)
        return self.notation.sum(people, self.notation.negative(older))

    def _past_inflow(self, depth: int = 0) -> Formula:
        return self.formulas.indexed(self.formulas.letter("c b", *self.marks), depth=depth)

    def _over_ages(self, weight: Formula, depth: int = 0) -> Formula:
        """The integral of a weight over the ages that the initial people may have."""
        formulas, notation = self.formulas, self.notation
        discount = add([self.history or ZERO, self.system.hazard[self.compartment]])
        rate = formulas.write(discount, START._replace(depth=depth))
        if rate.text != "0":
            exponent = notation.negative(notation.product(rate, formulas.age))
            weight = notation.product(notation.function("exp", exponent), weight)
        return notation.integral(notation.infinity, weight, formulas.age)

    def _aged(self, stay: int, weight: Formula) -> Formula:
        """What the initial people, who have a past, add to a sum with this weight."""
        depth = int(bool(self.moves))
        return self._summed(
            self.notation.product(
                self._share(stay, depth),
                self._past_inflow(depth),
                *self._discount(self.formulas.t),
                self._over_ages(weight, depth),
            )
        )

    def _past(self) -> list[Row]:
        """The rows for the initial people who are left, and for the inflow before time 0."""
        formulas, notation = self.formulas, self.notation
        later = notation.sum(formulas.t, formulas.age)
        rows: list[Row] = []
        means = []
        for stay in self.stays:
            survival = self._survival(stay)
            left = formulas.state(self._older(stay), Point(formulas.t))
            rows.append(Equation(left, self._aged(stay, notation.at(survival, later))))
            mean = self._over_ages(notation.at(survival, formulas.age))
            means.append(notation.product(self._share(stay), mean))
        inflow = notation.quotient(self._everyone(), notation.sum(*means))
        return [*rows, Equation(self._past_inflow(), inflow)]
