"""The primal-dual interior-point method."""

from jadmm.solvers._interior_point._choice import cheapest_side
from jadmm.solvers._interior_point._conditions import Conditions, InteriorIterate
from jadmm.solvers._interior_point._form import form_of, primal_form, uncovered
from jadmm.solvers._interior_point._solver import InteriorPoint, InteriorState, Mehrotra
from jadmm.solvers._interior_point._system import NewtonSystem
from jadmm.solvers._interior_point._units import InteriorPlan, Units
