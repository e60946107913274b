import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_rpb as rpb

ROOT = Path(__file__).parent.parent


def l1(x, a):
    return jnp.sum(jnp.abs(x - a))


def least_deviations(rows, targets):
    """The minimiser and the minimum of `l1(rows @ x, targets)`, from the dual linear program."""
    dual = scipy.optimize.linprog(-targets, A_eq=rows.T, b_eq=0 * rows[0], bounds=(-1, 1))
    return -dual.eqlin.marginals, -dual.fun


def states(oracle, x0, **options):
    """Every state of an ask-and-tell solve, after the first answer."""
    state = rpb.init(x0, **options)
    while not state.done:
        state = rpb.step(state, *oracle(state.trial))
        yield state


def assert_same_leaves(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@contextlib.contextmanager
def compilations(named="minimize"):
    """Gives a list that gains an entry for each compilation: by default, of those with the loss."""
    found = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and named in fun_name:
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, quick=False):
    command = [sys.executable, *map(str, arguments)]
    env = {name: value for name, value in os.environ.items() if quick or name != "XLA_FLAGS"}
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600, env=env)
