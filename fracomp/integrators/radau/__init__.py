"""The adaptive integrators, ``"modes"`` and ``"cohort"``.

Both take Radau collocation steps on the same equations. They differ in how a stay remembers its
past: as exponential modes, or as cohorts weighed by a table of the kernel. ``memory`` lets each
stay choose.

``driver`` compares runs, ``integrator`` makes one, and ``events`` acts between its steps. For each
step, the compiled ``loop`` calls in turn:

1. ``attempt``, for a length and a first guess;
2. ``mode_sums`` and ``cohort_sums``, for the ``Response`` of the memory terms to the inflow;
3. ``collocation``, which solves the equations with the help of ``newton``;
4. ``control``, which accepts or rejects the step;
5. ``recording``, which writes the outputs and moves on.

Throughout, ``c`` is a channel, ``g`` a group, ``i`` and ``j`` are nodes, and ``h`` is the step.
docs/collocation.md derives the equations.
"""

from fracomp.integrators.radau.driver import solve_to_tolerance, solve_with_step
from fracomp.integrators.radau.integrator import TooLong

__all__ = ["TooLong", "solve_to_tolerance", "solve_with_step"]
