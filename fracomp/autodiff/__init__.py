"""Functions of a vector that run, and are differentiated, in one compiled call.

Code that is written with a ``Variable`` in place of an array is recorded once. The recording is
then replayed for values, for tangents or for adjoints.
"""

from fracomp.autodiff.function import Function, evaluated
from fracomp.autodiff.recording import ADJOINTS, TANGENTS, VALUES, Recorder
from fracomp.autodiff.sparse import SparseMap
from fracomp.autodiff.variable import Variable

__all__ = [
    "ADJOINTS",
    "TANGENTS",
    "VALUES",
    "Function",
    "Recorder",
    "SparseMap",
    "Variable",
    "evaluated",
]
