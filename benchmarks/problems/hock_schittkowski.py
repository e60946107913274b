"""Smooth problems from Hock and Schittkowski (1981), from their own starts and in their own units.

Each is a function that gives the loss and then each constraint's rows. The optima and multipliers
are those that `references.kkt` finds and checks. They agree with the book's optima, except that it
gives 7049.33 for HS106, which is short of the minimum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import exp, log, sin

from benchmarks.problems.constrained import Constrained

ZERO, AT_LEAST_ZERO = (0.0, 0.0), (0.0, None)
ROOT_2 = 2**0.5
_HELD_OUT = (19, 24, 28, 34, 36, 37, 42, 53, 61, 64, 66, 72, 73, 74, 81, 83, 93, 104, 108, 118)

Parts = tuple[Any, ...]
Model = Callable[[Array], Parts]
_PROBLEMS: dict[int, Constrained] = {}

# For each problem, the optimum and each constraint's multipliers.
_SOLUTIONS: dict[int, tuple[float, list[Any] | None]] = {
    6: (0.0, [0.0]),
    7: (-1.732050807569, [0.2886751346]),
    10: (-1.0, [-0.5]),
    11: (-8.498464223155, [-3.049327859]),
    12: (-30.0, [-0.5]),
    14: (1.393464980689, [-1.84659144, 1.594491118]),
    15: (306.5, [[-700.0, 0.0]]),
    18: (5.0, [[-0.2, 0.0]]),
    19: (-6961.81387558, [[-1097.118937, -1229.542087]]),
    21: (-99.96, [0.0]),
    23: (2.0, [[0.0, 0.0, 0.0, -2.0, -2.0]]),
    24: (-1.0, [[-0.8660254038, 0.5]]),
    26: (0.0, [0.0]),
    27: (0.04, [0.04]),
    28: (0.0, [0.0]),
    29: (-22.62741699797, [0.7071067812]),
    32: (1.0, [0.0, 2.0]),
    34: (-0.834032445248, [[-0.4342944819, -0.04342944819]]),
    35: (0.1111111111111, [0.2222222222]),
    36: (-3300.0, [110.0]),
    37: (-3456.0, [144.0]),
    39: (-1.0, [[-1.0, -1.0]]),
    40: (-0.25, [[0.5, -0.4719371563, 0.3535533906]]),
    42: (13.85786437627, [[-2.0, 2.535533906]]),
    43: (-44.0, [[-1.0, 0.0, -2.0]]),
    46: (0.0, [[0.0, 0.0]]),
    53: (4.093023255814, [[2.046511628, 2.23255814, -5.953488372]]),
    56: (-3.456, [[0.0, 0.0, 0.0, 1.44]]),
    60: (0.03256820025507, [-0.01072672789]),
    61: (-143.6461421978, [[-0.8876840877, -1.737777205]]),
    63: (961.7151721301, [[0.2749371021, 1.22346356]]),
    64: (6299.842427922, [2279.045065]),
    65: (0.9535288568048, [0.0821532773]),
    66: (0.5181632741815, [[-0.6654644645, -0.2]]),
    71: (17.01401728916, [-0.5522936601, 0.1614685668]),
    72: (727.6793577896, [[7692.936528, 41466.79256]]),
    73: (29.89437815914, [[-0.5803550835, -0.4105410809], -18.37124004]),
    74: (5126.498109595, [0.0, [4.386976914, 4.105627521, 5.463278493]]),
    76: (-4.681818181818, [[-0.4545454545, 0.0, 0.0]]),
    77: (0.2415051287902, [[-0.08553959704, -0.03187839819]]),
    78: (-2.919700408964, [[0.744445931, -0.70357519, 0.0968055249]]),
    79: (0.07877682087106, [[-0.03882104852, -0.01672651703, -0.0002873278137]]),
    80: (0.05394984777027, [[0.04016274465, -0.0379577744, 0.005222643331]]),
    81: (0.05394984777027, [[0.04016274465, -0.0379577744, 0.005222643331]]),
    83: (-30665.53867178, [[403.2688795, 0.0, -809.4250335]]),
    93: (135.0759628292, [[-71.45948977, -62.15222892]]),
    100: (680.6300573744, [[-1.139719959, 0.0, 0.0, -0.3686145172]]),
    104: (3.951163440103, [[-2.359689826, -6.205501997, -0.9276198473, -0.8472008507], 0.0]),
    106: (
        7049.248020529,
        [
            [
                -1964.046072,
                -5210.674144,
                -5109.970667,
                -0.008475847618,
                -0.009578651708,
                -0.009999999998,
            ]
        ],
    ),
    108: (-0.8660254037844, None),
    113: (
        24.30620906818,
        [
            [
                -1.716533153,
                -0.4745201542,
                -1.375926664,
                -0.0205455551,
                -0.3120285089,
                0.0,
                -0.2870493193,
                0.0,
            ]
        ],
    ),
    118: (
        664.82045,
        [
            [
                [-2.3002, 0.0486, 0.0],
                [0.0, 1.7598, 0.291],
                [0.0, 1.1722, 0.1926],
                [0.0, 0.5856, 0.0956],
            ],
            [-1.6612, 0.0, -2.3002, -2.3006, -2.301],
        ],
    ),
}


def _part(model: Model, index: int, x: Array) -> Array:
    return jnp.asarray(model(x)[index])


def _problem(
    x0: Sequence[float], *limits: tuple[Any, Any], lower: Any = None, upper: Any = None
) -> Callable[[Model], Model]:
    """Registers a model, given the limits of each of its constraints and the bounds."""

    def arrays(pair: tuple[Any, Any]) -> tuple[Any, ...]:
        return tuple(None if end is None else np.array(end, float) for end in pair)

    def register(model: Model) -> Model:
        number = int(model.__name__.removeprefix("_hs"))
        best, multipliers = _SOLUTIONS[number]
        fun, *rows = (functools.partial(_part, model, index) for index in range(1 + len(limits)))
        _PROBLEMS[number] = Constrained(
            f"hs{number}",
            fun,
            np.array(x0, float),
            arrays((lower, upper)),
            [(row, *arrays(pair)) for row, pair in zip(rows, limits, strict=True)],
            (),
            best,
            multipliers and tuple(np.array(part, float) for part in multipliers),
        )
        return model

    return register


def problems() -> list[Constrained]:
    return [problem for number, problem in _PROBLEMS.items() if number not in _HELD_OUT]


def held_out() -> list[Constrained]:
    """Kept out of the tuning."""
    return [_PROBLEMS[number] for number in _HELD_OUT]


@_problem([-1.2, 1], ZERO)
def _hs6(x: Array) -> Parts:
    x1, x2 = x
    return (1 - x1) ** 2, 10 * (x2 - x1**2)


@_problem([2, 2], ZERO)
def _hs7(x: Array) -> Parts:
    x1, x2 = x
    return log(1 + x1**2) - x2, (1 + x1**2) ** 2 + x2**2 - 4


@_problem([-10, 10], AT_LEAST_ZERO)
def _hs10(x: Array) -> Parts:
    x1, x2 = x
    return x1 - x2, -3 * x1**2 + 2 * x1 * x2 - x2**2 + 1


@_problem([4.9, 0.1], AT_LEAST_ZERO)
def _hs11(x: Array) -> Parts:
    x1, x2 = x
    return (x1 - 5) ** 2 + x2**2 - 25, x2 - x1**2


@_problem([0, 0], AT_LEAST_ZERO)
def _hs12(x: Array) -> Parts:
    x1, x2 = x
    return x1**2 / 2 + x2**2 - x1 * x2 - 7 * x1 - 7 * x2, 25 - 4 * x1**2 - x2**2


@_problem([2, 2], AT_LEAST_ZERO, ZERO)
def _hs14(x: Array) -> Parts:
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, 1 - x1**2 / 4 - x2**2, x1 - 2 * x2 + 1


@_problem([-2, 1], AT_LEAST_ZERO, upper=[0.5, np.inf])
def _hs15(x: Array) -> Parts:
    x1, x2 = x
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2, [x1 * x2 - 1, x1 + x2**2]


@_problem([2, 2], (25, None), lower=[2, 0], upper=50)
def _hs18(x: Array) -> Parts:
    x1, x2 = x
    return 0.01 * x1**2 + x2**2, [x1 * x2, x1**2 + x2**2]


@_problem([20.1, 5.84], AT_LEAST_ZERO, lower=[13, 0], upper=100)
def _hs19(x: Array) -> Parts:
    x1, x2 = x
    rows = [(x1 - 5) ** 2 + (x2 - 5) ** 2 - 100, 82.81 - (x2 - 5) ** 2 - (x1 - 6) ** 2]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, rows


@_problem([-1, -1], (10, None), lower=[2, -50], upper=50)
def _hs21(x: Array) -> Parts:
    x1, x2 = x
    return 0.01 * x1**2 + x2**2 - 100, 10 * x1 - x2


@_problem([3, 1], AT_LEAST_ZERO, lower=-50, upper=50)
def _hs23(x: Array) -> Parts:
    x1, x2 = x
    rows = [x1 + x2 - 1, x1**2 + x2**2 - 1, 9 * x1**2 + x2**2 - 9, x1**2 - x2, x2**2 - x1]
    return x1**2 + x2**2, rows


@_problem([1, 0.5], (0, [np.inf, 6]), lower=0)
def _hs24(x: Array) -> Parts:
    x1, x2 = x
    return ((x1 - 3) ** 2 - 9) * x2**3 / (27 * 3**0.5), [x1 / 3**0.5 - x2, x1 + 3**0.5 * x2]


@_problem([-2.6, 2, 2], ZERO)
def _hs26(x: Array) -> Parts:
    x1, x2, x3 = x
    return (x1 - x2) ** 2 + (x2 - x3) ** 4, (1 + x2**2) * x1 + x3**4 - 3


@_problem([2, 2, 2], ZERO)
def _hs27(x: Array) -> Parts:
    x1, x2, x3 = x
    return 0.01 * (x1 - 1) ** 2 + (x2 - x1**2) ** 2, x1 + x3**2 + 1


@_problem([-4, 1, 1], (1, 1))
def _hs28(x: Array) -> Parts:
    x1, x2, x3 = x
    return (x1 + x2) ** 2 + (x2 + x3) ** 2, x1 + 2 * x2 + 3 * x3


@_problem([1, 1, 1], (None, 48))
def _hs29(x: Array) -> Parts:
    x1, x2, x3 = x
    return -x1 * x2 * x3, x1**2 + 2 * x2**2 + 4 * x3**2


@_problem([0.1, 0.7, 0.2], AT_LEAST_ZERO, ZERO, lower=0)
def _hs32(x: Array) -> Parts:
    x1, x2, x3 = x
    return (
        (x1 + 3 * x2 + x3) ** 2 + 4 * (x1 - x2) ** 2,
        6 * x2 + 4 * x3 - x1**3 - 3,
        1 - x1 - x2 - x3,
    )


@_problem([0, 1.05, 2.9], AT_LEAST_ZERO, lower=0, upper=[100, 100, 10])
def _hs34(x: Array) -> Parts:
    x1, x2, x3 = x
    return -x1, [x2 - exp(x1), x3 - exp(x2)]


@_problem([0.5, 0.5, 0.5], (None, 3), lower=0)
def _hs35(x: Array) -> Parts:
    x1, x2, x3 = x
    squares = 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * x2 + 2 * x1 * x3
    return 9 - 8 * x1 - 6 * x2 - 4 * x3 + squares, x1 + x2 + 2 * x3


@_problem([10, 10, 10], (None, 72), lower=0, upper=[20, 11, 42])
def _hs36(x: Array) -> Parts:
    x1, x2, x3 = x
    return -x1 * x2 * x3, x1 + 2 * x2 + 2 * x3


@_problem([10, 10, 10], (0, 72), lower=0, upper=42)
def _hs37(x: Array) -> Parts:
    x1, x2, x3 = x
    return -x1 * x2 * x3, x1 + 2 * x2 + 2 * x3


@_problem([2, 2, 2, 2], ZERO)
def _hs39(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    return -x1, [x2 - x1**3 - x3**2, x1**2 - x2 - x4**2]


@_problem([0.8, 0.8, 0.8, 0.8], ZERO)
def _hs40(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    return -x1 * x2 * x3 * x4, [x1**3 + x2**2 - 1, x1**2 * x4 - x3, x4**2 - x2]


@_problem([1, 1, 1, 1], (2, 2))
def _hs42(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    return (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2 + (x4 - 4) ** 2, [x1, x3**2 + x4**2]


@_problem([0, 0, 0, 0], AT_LEAST_ZERO)
def _hs43(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    rows = [
        8 - x1**2 - x2**2 - x3**2 - x4**2 - x1 + x2 - x3 + x4,
        10 - x1**2 - 2 * x2**2 - x3**2 - 2 * x4**2 + x1 + x4,
        5 - 2 * x1**2 - x2**2 - x3**2 - 2 * x1 + x2 + x4,
    ]
    return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4, rows


@_problem([ROOT_2 / 2, 1.75, 0.5, 2, 2], ZERO)
def _hs46(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [x1**2 * x4 + sin(x4 - x5) - 1, x2 + x3**4 * x4**2 - 2]
    return (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6, rows


@_problem([2, 2, 2, 2, 2], ZERO, lower=-10, upper=10)
def _hs53(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]
    return (x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2, rows


@_problem([1, 1, 1, *np.arcsin(np.sqrt([1 / 4.2, 1 / 4.2, 1 / 4.2, 5 / 7.2]))], ZERO)
def _hs56(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7 = x
    rows = [
        x1 - 4.2 * sin(x4) ** 2,
        x2 - 4.2 * sin(x5) ** 2,
        x3 - 4.2 * sin(x6) ** 2,
        x1 + 2 * x2 + 2 * x3 - 7.2 * sin(x7) ** 2,
    ]
    return -x1 * x2 * x3, rows


@_problem([2, 2, 2], ZERO, lower=-10, upper=10)
def _hs60(x: Array) -> Parts:
    x1, x2, x3 = x
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 4, x1 * (
        1 + x2**2
    ) + x3**4 - 4 - 3 * ROOT_2


@_problem([0, 0, 0], ZERO)
def _hs61(x: Array) -> Parts:
    x1, x2, x3 = x
    rows = [3 * x1 - 2 * x2**2 - 7, 4 * x1 - x3**2 - 11]
    return 4 * x1**2 + 2 * x2**2 + 2 * x3**2 - 33 * x1 + 16 * x2 - 24 * x3, rows


@_problem([2, 2, 2], ZERO, lower=0)
def _hs63(x: Array) -> Parts:
    x1, x2, x3 = x
    rows = [8 * x1 + 14 * x2 + 7 * x3 - 56, x1**2 + x2**2 + x3**2 - 25]
    return 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3, rows


@_problem([1, 1, 1], (None, 1), lower=1e-5)
def _hs64(x: Array) -> Parts:
    x1, x2, x3 = x
    loss = 5 * x1 + 50_000 / x1 + 20 * x2 + 72_000 / x2 + 10 * x3 + 144_000 / x3
    return loss, 4 / x1 + 32 / x2 + 120 / x3


@_problem([-5, 5, 0], (None, 48), lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5])
def _hs65(x: Array) -> Parts:
    x1, x2, x3 = x
    return (x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2, x1**2 + x2**2 + x3**2


@_problem([0, 1.05, 2.9], AT_LEAST_ZERO, lower=0, upper=[100, 100, 10])
def _hs66(x: Array) -> Parts:
    x1, x2, x3 = x
    return 0.2 * x3 - 0.8 * x1, [x2 - exp(x1), x3 - exp(x2)]


@_problem([1, 5, 5, 1], (25, None), (40, 40), lower=1, upper=5)
def _hs71(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    return x1 * x4 * (x1 + x2 + x3) + x3, x1 * x2 * x3 * x4, x1**2 + x2**2 + x3**2 + x4**2


@_problem([1, 1, 1, 1], (None, [0.0401, 0.010085]), lower=0.001, upper=[4e5, 3e5, 2e5, 1e5])
def _hs72(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    rows = [4 / x1 + 2.25 / x2 + 1 / x3 + 0.25 / x4, 0.16 / x1 + 0.36 / x2 + 0.64 / x3 + 0.64 / x4]
    return 1 + x1 + x2 + x3 + x4, rows


@_problem([1, 1, 1, 1], ([5, 21], None), (1, 1), lower=0)
def _hs73(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    spread = jnp.sqrt(0.28 * x1**2 + 0.19 * x2**2 + 20.5 * x3**2 + 0.62 * x4**2)
    rows = [
        2.3 * x1 + 5.6 * x2 + 11.1 * x3 + 1.3 * x4,
        12 * x1 + 11.9 * x2 + 41.8 * x3 + 52.1 * x4 - 1.645 * spread,
    ]
    return 24.55 * x1 + 26.75 * x2 + 39 * x3 + 40.5 * x4, rows, x1 + x2 + x3 + x4


@_problem(
    [0, 0, 0, 0], (-0.55, 0.55), ZERO, lower=[0, 0, -0.55, -0.55], upper=[1200, 1200, 0.55, 0.55]
)
def _hs74(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    rows = [
        1000 * sin(-x3 - 0.25) + 1000 * sin(-x4 - 0.25) + 894.8 - x1,
        1000 * sin(x3 - 0.25) + 1000 * sin(x3 - x4 - 0.25) + 894.8 - x2,
        1000 * sin(x4 - 0.25) + 1000 * sin(x4 - x3 - 0.25) + 1294.8,
    ]
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, x4 - x3, rows


@_problem([0.5, 0.5, 0.5, 0.5], AT_LEAST_ZERO, lower=0)
def _hs76(x: Array) -> Parts:
    x1, x2, x3, x4 = x
    squares = x1**2 + x2**2 / 2 + x3**2 + x4**2 / 2 - x1 * x3 + x3 * x4
    rows = [5 - x1 - 2 * x2 - x3 - x4, 4 - 3 * x1 - x2 - 2 * x3 + x4, x2 + 4 * x3 - 1.5]
    return squares - x1 - 3 * x2 + x3 - x4, rows


@_problem([2, 2, 2, 2, 2], ZERO)
def _hs77(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [x1**2 * x4 + sin(x4 - x5) - 2 * ROOT_2, x2 + x3**4 * x4**2 - 8 - ROOT_2]
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6, rows


@_problem([-2, 1.5, 2, -1, -1], ZERO)
def _hs78(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [x1**2 + x2**2 + x3**2 + x4**2 + x5**2 - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return x1 * x2 * x3 * x4 * x5, rows


@_problem([2, 2, 2, 2, 2], ZERO)
def _hs79(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [x1 + x2**2 + x3**3 - 2 - 3 * ROOT_2, x2 - x3**2 + x4 + 2 - 2 * ROOT_2, x1 * x5 - 2]
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 4, rows


@_problem(
    [-2, 2, 2, -1, -1], ZERO, lower=[-2.3, -2.3, -3.2, -3.2, -3.2], upper=[2.3, 2.3, 3.2, 3.2, 3.2]
)
def _hs80(x: Array) -> Parts:
    product, rows = _hs78(x)
    return exp(product), rows


@_problem(
    [-2, 2, 2, -1, -1], ZERO, lower=[-2.3, -2.3, -3.2, -3.2, -3.2], upper=[2.3, 2.3, 3.2, 3.2, 3.2]
)
def _hs81(x: Array) -> Parts:
    product, rows = _hs78(x)
    return exp(product) - rows[2] ** 2 / 2, rows


@_problem(
    [78, 33, 27, 27, 27],
    ([0, 90, 20], [92, 110, 25]),
    lower=[78, 33, 27, 27, 27],
    upper=[102, 45, 45, 45, 45],
)
def _hs83(x: Array) -> Parts:
    x1, x2, x3, x4, x5 = x
    rows = [
        85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5,
        80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2,
        9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4,
    ]
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141, rows


@_problem([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], AT_LEAST_ZERO, lower=0)
def _hs93(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6 = x
    first, second = x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)
    rows = [
        0.001 * x1 * x2 * x3 * x4 * x5 * x6 - 2.07,
        1 - 0.00062 * x5**2 * first - 0.00058 * x6**2 * second,
    ]
    return (0.0204 + 0.0607 * x5**2) * first + (0.0187 + 0.0437 * x6**2) * second, rows


@_problem([1, 2, 0, 4, 0, 1, 1], AT_LEAST_ZERO)
def _hs100(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7 = x
    loss = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    loss += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    rows = [
        127 - 2 * x1**2 - 3 * x2**4 - x3 - 4 * x4**2 - 5 * x5,
        282 - 7 * x1 - 3 * x2 - 10 * x3**2 - x4 + x5,
        196 - 23 * x1 - x2**2 - 6 * x6**2 + 8 * x7,
        -4 * x1**2 - x2**2 + 3 * x1 * x2 - 2 * x3**2 - 5 * x6 + 11 * x7,
    ]
    return loss, rows


@_problem([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], AT_LEAST_ZERO, (1, 4.2), lower=0.1, upper=10)
def _hs104(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    loss = 0.4 * (x1 / x7) ** 0.67 + 0.4 * (x2 / x8) ** 0.67 + 10 - x1 - x2
    rows = [
        1 - 0.0588 * x5 * x7 - 0.1 * x1,
        1 - 0.0588 * x6 * x8 - 0.1 * x1 - 0.1 * x2,
        1 - 4 * x3 / x5 - 2 / (x3**0.71 * x5) - 0.0588 * x7 / x3**1.3,
        1 - 4 * x4 / x6 - 2 / (x4**0.71 * x6) - 0.0588 * x8 / x4**1.3,
    ]
    return loss, rows, loss


@_problem(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    AT_LEAST_ZERO,
    lower=[100, 1000, 1000] + [10] * 5,
    upper=[10_000] * 3 + [1000] * 5,
)
def _hs106(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    rows = [
        1 - 0.0025 * (x4 + x6),
        1 - 0.0025 * (x5 + x7 - x4),
        1 - 0.01 * (x8 - x5),
        x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333,
        x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4,
        x3 * x8 - 1_250_000 - x3 * x5 + 2500 * x5,
    ]
    return x1 + x2 + x3, rows


@_problem([1, 1, 1, 1, 1, 1, 1, 1, 1], (None, 1), AT_LEAST_ZERO, lower=[-np.inf] * 8 + [0])
def _hs108(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    lengths = [
        x3**2 + x4**2,
        x9**2,
        x5**2 + x6**2,
        x1**2 + (x2 - x9) ** 2,
        (x1 - x5) ** 2 + (x2 - x6) ** 2,
        (x1 - x7) ** 2 + (x2 - x8) ** 2,
        (x3 - x5) ** 2 + (x4 - x6) ** 2,
        (x3 - x7) ** 2 + (x4 - x8) ** 2,
        x7**2 + (x8 - x9) ** 2,
    ]
    areas = [x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7]
    return -sum(areas) / 2, lengths, areas


@_problem([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], AT_LEAST_ZERO)
def _hs113(x: Array) -> Parts:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    loss = (
        x1**2
        + x2**2
        + x1 * x2
        - 14 * x1
        - 16 * x2
        + (x3 - 10) ** 2
        + 4 * (x4 - 5) ** 2
        + (x5 - 3) ** 2
    )
    loss += (
        2 * (x6 - 1) ** 2
        + 5 * x7**2
        + 7 * (x8 - 11) ** 2
        + 2 * (x9 - 10) ** 2
        + (x10 - 7) ** 2
        + 45
    )
    rows = [
        105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
        -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
        8 * x1 - 2 * x2 - 5 * x9 + 2 * x10 + 12,
        -3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4 + 120,
        -5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4 + 40,
        -((x1 - 8) ** 2) / 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6 + 30,
        -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
        3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
    ]
    return loss, rows


@_problem(
    [20, 55, 15] + [20, 60, 20] * 4,
    (-7, [6, 7, 6]),
    ([60, 50, 70, 85, 100], None),
    lower=[8, 43, 3] + [0] * 12,
    upper=[21, 57, 16] + [90, 120, 60] * 4,
)
def _hs118(x: Array) -> Parts:
    outputs = x.reshape(5, 3)
    costs = outputs @ jnp.array([2.3, 1.7, 2.2]) + outputs**2 @ jnp.array([1e-4, 1e-4, 1.5e-4])
    return costs.sum(), jnp.diff(outputs, axis=0), outputs.sum(1)
