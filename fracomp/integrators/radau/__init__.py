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
A *channel* is a stay or the counter of a flow. "The adaptive steps" in docs/numerics.md derives the
equations. Its symbols have these names here:

- The ``NODES`` are the roots of ``P₅ − P₄``, for the Legendre polynomials on [0, 1]. The last is 1.
- ``A`` is ``INTEGRATE`` and ``D`` is ``DIFFERENTIATE``.
- ``μ``, ``V`` and ``V⁻¹`` are ``EIGENVALUES``, ``FROM_LANES`` and ``INTO_LANES``. One ``μ`` is real
  and the rest are two conjugate pairs, so three complex *lanes* suffice. In a lane, to integrate
  is to multiply by ``h/μ``, and a memory term is its ``transfer``.
- ``X(t₀)`` is ``heads``, the ``Xᵢ`` are ``stages``, and ``Y(t₀)`` is ``held``. The growth of the
  gap between ``heads`` and ``held`` is ``mismatch``.
- ``σ``, ``θ`` and ``v`` are ``shift``, ``theta`` and ``source``. After an accepted step, a memory
  takes in ``v``, and multiplies all that it holds by the last ``θ``, the ``discount``.
- A ``Bank`` holds the ``wₖ``, ``rₖ``, ``yₖ`` and ``R`` as ``weights``, ``rates``, ``amounts`` and
  ``resolvent``. In ``free``, the factor before the last sum is ``DECAY``.

A cohort is kept as masses at eight Gauss points, and two merge by keeping eight moments. Its
``free`` is the sum of masses times weights, and its ``gain`` comes from the Legendre moments of the
``WeightTable`` over the step. The table must include ``σ``, so there ``σ`` is only the constant
hazards that are fast enough to hold the step back.

Newton's unknowns are the registers of the rate program at the nodes. Each depends on at most two
others, so ``factor`` follows a fixed list of operations, without those that multiply by 0 or 1 or
are never read. The diagonal of a lag's ``gain`` in the lanes enters that matrix.
"""

from fracomp.integrators.radau.driver import solve_to_tolerance, solve_with_step
from fracomp.integrators.radau.integrator import TooLong

__all__ = ["TooLong", "solve_to_tolerance", "solve_with_step"]
