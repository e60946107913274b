"""What an exception that ends a plain call carries, so that the work so far is not lost."""

from typing import Any

from jax_rpb.solution import PyTree, Solution

_WHERE_TO_LOOK = (
    "minimize's result so far is this exception's `solution`. In a notebook, that is "
    "`sys.last_value.solution`."
)
_WHAT_TO_DO = (
    "It was raised while fun was evaluated at this exception's `trial`. Trial points can lie far "
    "from the best one. Keep them in fun's domain with bounds=, or let fun return inf or NaN "
    "there, from which the solver steps back: in Diffrax, pass throw=False. Then solve again "
    "from `solution.x`. `solution` is None if no evaluation had ended."
)


def attach(stop: Any, solution: Solution | None, trial: PyTree = None) -> None:
    """`trial` is given if an evaluation raised `stop`."""
    stop.solution, notes = solution, [_WHERE_TO_LOOK]
    if trial is not None:
        stop.trial, notes = trial, [*notes, _WHAT_TO_DO]
    for note in notes:
        if note not in getattr(stop, "__notes__", ()):
            stop.add_note(note)
