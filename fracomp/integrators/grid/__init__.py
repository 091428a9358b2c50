"""Galerkin steps of one length, with exact derivatives.

"The grid" in docs/numerics.md derives the method. Here it has these parts:

- ``blocks`` makes each weight a convolution, from eight samples for each step of age. The first
  step is graded towards age 0, and a step with a break in it is split there.
- A lag is a memory whose weight is all at one age. Its two blocks project a shifted polynomial, and
  are continuous in the lag. Its past before time 0 is one more memory, of one arrival.
- ``step`` writes a step as instructions, after the model's own rates. In an equation in integral
  form, the instantaneous part and a decaying start are two more memories.
- ``ordering`` cuts each loop among the instructions at a head count or a term, so that an SEIR
  model has one tear. ``iteration`` solves for the tears.
- ``known_inputs`` projects the signals and the events. An event with a source takes no more than
  is there at its time.
- ``discounts`` and ``mixed_past`` serve people who keep their age as they change group.
- ``sweep`` runs the steps for values, tangents or adjoints, and ``refinement`` halves them.
- The points of a sweep or of a scenario each go through the same halvings. In ``kept``, a thread
  holds the recorded solve of each grid and the choice of the first step, while they are valid. A
  new value of a kernel's field makes that kernel's blocks again, and a new time of a step or of a
  pulse needs new grids.
"""
