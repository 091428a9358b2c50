"""The first-order L1 scheme of the literature, as docs/numerics.md states it.

``spacing`` settles the step, and ``weights`` gives each memory sum its weights. ``driver`` then
goes block by block: ``far_past`` sums the earlier blocks, and ``loop`` steps through this one.
"""

from fracomp.integrators.l1.driver import solve_l1
from fracomp.integrators.l1.spacing import default_step

__all__ = ["default_step", "solve_l1"]
