from jax_rpb import problems
from jax_rpb.methods import Adaptive, Classic
from jax_rpb.noise import Noise, perturb
from jax_rpb.solution import Solution, Status
from jax_rpb.state import State, init, step
from jax_rpb.solve import minimize
