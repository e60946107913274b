"""Write the files that `test_saved.py` opens, with the `jax_rpb` that is installed.

Run it once for each new format, as `python tests/saved/write.py NUMBER`. Never rewrite old files.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_rpb as rpb

GOAL = np.array([1.0, -2.0])
X0 = np.array([3.0, 0.5])
WIDE = 70  # with three slots, this many variables have a diagonal metric

# The options of `init`, the size of x, and the evaluations made before saving.
KINDS = {
    "adaptive": ({}, 2, 4),
    "checking": ({}, 2, 15),
    "unstarted": ({}, 2, 0),
    "noisy": ({"noise": rpb.Noise(value=1e-3), "tol": 1e-6}, 2, 4),
    "diagonal": ({"method": rpb.Adaptive(bundle_size=3)}, WIDE, 4),
    "classic": ({"method": rpb.Classic(bundle_size=4)}, 2, 4),
    "forty": ({}, 40, 4),  # before format 4 it had fewer slots
    "dual": ({"bounds": (-5, 5), "primal": np.zeros(2)}, 2, 4),
}
SINCE = {"dual": 4}  # the first format to have it


def loss(x):
    away = x - np.resize(GOAL, x.shape).astype(x.dtype)
    return (abs(away) + away**2 / 2).sum()


def oracle(x):
    away = np.asarray(x) - np.resize(GOAL, x.shape).astype(x.dtype)
    return loss(np.asarray(x)), np.sign(away) + away


def fresh(kind):
    options, size, _ = KINDS[kind]
    return rpb.init(np.resize(X0, size).astype(np.float32 if size == WIDE else float), **options)


def stepped(state, kind):
    answer = oracle(state.trial)
    return rpb.step(state, *answer, answer[1]) if kind == "dual" else rpb.step(state, *answer)


def optax_step(optimiser, params, state):
    value, grad = oracle(params)
    updates, state = optimiser.update(grad, state, params, value=value)
    return optax.apply_updates(params, updates), state


def main(folder):
    jax.config.update("jax_enable_x64", True)
    folder.mkdir()
    results = {}

    def save(name, state, solution):
        np.savez_compressed(folder / name, *jax.tree.leaves(state))
        results[name] = jax.device_get(solution)

    for kind, (_, _, count) in KINDS.items():
        state = fresh(kind)
        for _ in range(count):
            state = stepped(state, kind)
        save(kind, state, state.solution)

    optimiser, params = optax.chain(rpb.interop.optax_bundle()), jnp.asarray(X0)
    state = optimiser.init(params)
    for _ in range(4):
        params, state = optax_step(optimiser, params, state)
    save("optax", (params, state), rpb.interop.solution(state))

    solver = rpb.interop.ProximalBundle(loss)
    state = solver.init_state(X0)
    for _ in range(4):
        state = solver.update(X0, state).state
    save("jaxopt", state, state.carry.solution)

    results["minimize"] = rpb.minimize(
        lambda x: (loss(x["w"]), x["w"][0]), {"w": X0}, has_aux=True, history=True
    )
    (folder / "solutions.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main(Path(__file__).parent / f"format_{sys.argv[1]}")
