"""Waiting times, infectivity profiles, and the weights by age that integrators see."""

from fracomp.kernels.age_hazard import AgeHazard
from fracomp.kernels.base import Kernel
from fracomp.kernels.checks import check_kernel
from fracomp.kernels.deferred import expressions, fields, resolve
from fracomp.kernels.discovery import available_kernels
from fracomp.kernels.distributions import Distribution, as_kernel
from fracomp.kernels.exponential import Exponential
from fracomp.kernels.infectivity import AgeFunction, Infectivity, MittagLefflerInfectivity
from fracomp.kernels.mittag_leffler import MittagLeffler
from fracomp.kernels.race import Branch, Race, in_stay
from fracomp.kernels.subclassing import behaves_as
from fracomp.kernels.tempered import Tempered
from fracomp.kernels.weights import Headcount, Outflow, PowerMemory, Pressure, Weight, memory_form

__all__ = [
    "AgeFunction",
    "AgeHazard",
    "Branch",
    "Distribution",
    "Exponential",
    "Headcount",
    "Infectivity",
    "Kernel",
    "MittagLeffler",
    "MittagLefflerInfectivity",
    "Outflow",
    "PowerMemory",
    "Pressure",
    "Race",
    "Tempered",
    "Weight",
    "as_kernel",
    "available_kernels",
    "behaves_as",
    "check_kernel",
    "expressions",
    "fields",
    "in_stay",
    "memory_form",
    "resolve",
]
