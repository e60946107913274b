"""What any release saved goes on in this one. `saved/write.py` wrote the files, in each release."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.solve.step.state import FORMAT
from tests.saved import write


@pytest.fixture(params=range(1, FORMAT + 1), ids="format_{}".format)
def folder(request):
    return Path(write.__file__).parent / f"format_{request.param}"


def solutions(folder):
    parts = [pickle.loads(path.read_bytes()) for path in folder.glob("*.pickle")]
    return {kind: solution for part in parts for kind, solution in part.items()}


def restored(folder, kind, like):
    with np.load(folder / f"{kind}.npz") as leaves:
        return rpb.restore(leaves, like=like)


def assert_is_as_saved(solution, folder, kind):
    """The certificate is made from the cuts."""
    saved = solutions(folder)[kind]
    assert (solution.fun, solution.nfev, solution.nit) == (saved.fun, saved.nfev, saved.nit)
    assert solution.x.tolist() == saved.x.tolist()
    assert_allclose(solution.certificate, saved.certificate, rtol=1e-5, atol=1e-12)
    if kind == "dual":
        assert_allclose(solution.primal, saved.primal)


@pytest.mark.parametrize(
    ("folder", "kind"),
    [(n, kind) for kind in write.KINDS for n in range(write.SINCE.get(kind, 1), FORMAT + 1)],
    indirect=["folder"],
)
def test_a_state_goes_on(folder, kind):
    state = restored(folder, kind, write.fresh(kind))
    assert_is_as_saved(state.solution, folder, kind)
    while not state.done:
        state = write.stepped(state, kind)
    assert state.solution.success or kind == "diagonal"  # three cuts in float32 may stall
    assert state.solution.fun < (1e-2 if kind == "noisy" else 1e-4)


def test_an_optax_state_goes_on(folder):
    optimiser, params = optax.chain(rpb.interop.optax_bundle()), jnp.zeros(2)
    params, state = restored(folder, "optax", (params, optimiser.init(params)))
    assert_is_as_saved(rpb.interop.solution(state), folder, "optax")
    for _ in range(60):
        params, state = write.optax_step(optimiser, params, state)
    assert rpb.interop.solution(state).success
    assert_allclose(params, write.GOAL, atol=1e-7)


def test_a_jaxopt_state_goes_on(folder):
    solver = rpb.interop.ProximalBundle(write.loss)
    state = restored(folder, "jaxopt", solver.init_state(write.X0))
    assert_is_as_saved(state.carry.solution, folder, "jaxopt")
    for _ in range(60):
        params, state = solver.update(write.X0, state)
    assert state.error == 0
    assert_allclose(params, write.GOAL, atol=1e-7)


def test_a_pickled_solution_opens_whole(folder):
    solution = solutions(folder)["minimize"]
    assert solution.success
    assert solution.message in repr(solution)
    assert_allclose([*solution.x["w"], solution.aux], [*write.GOAL, write.GOAL[0]], atol=1e-7)
    assert len(solution.history.value) == solution.nfev
    assert solution.phases == {"unknown": solution.nfev}
    assert solution.noise.value == 0
    assert not solution.is_global
    assert not solution.history.accuracy.any()
    assert len(jax.tree.leaves(solution)) == len(
        jax.tree.leaves(solutions(folder.with_name(f"format_{FORMAT}"))["minimize"])
    )


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: rpb.init(np.zeros(3)), r"leaf \d+ is float64\[2\], where it has float64\[3\]"),
        (lambda: rpb.init(np.zeros(2, np.float32)), "float64.*where it has float32"),
        (lambda: rpb.init(np.zeros(2), method=rpb.Classic()), r"there are \d+, where"),
        (lambda: rpb.init(np.zeros(2), noise=rpb.Noise(0.1)), r"there are \d+, where"),
    ],
    ids=["size", "dtype", "method", "noise"],
)
def test_leaves_that_do_not_fit(folder, like, message):
    with pytest.raises(ValueError, match=f"do not fit.*{message}"):
        restored(folder, "adaptive", like())


def test_a_later_format_and_no_state_at_all():
    state = write.fresh("adaptive")
    number, *others = jax.tree.leaves(state)
    assert number == FORMAT
    with pytest.raises(ValueError, match=f"format {FORMAT + 1}.*Upgrade"):
        rpb.restore([number + 1, *others], like=state)
    with pytest.raises(ValueError, match="there are 0"):
        rpb.restore([], like=state)
    with pytest.raises(TypeError, match="like must be a state"):
        rpb.restore(others, like=np.zeros(2))


def level(x):
    return 0.01 * jnp.linalg.norm(x)


def test_a_state_with_a_function_for_its_noise_can_be_pickled():
    state = pickle.loads(pickle.dumps(rpb.init(write.X0, noise=rpb.Noise(level))))
    assert jax.eval_shape(rpb.step, state, *write.oracle(write.X0)).nfev.shape == ()


@pytest.mark.parametrize(
    "name",
    [
        "noise.Noise",
        "methods.adaptive.Adaptive",
        "methods.classic.Classic",
        "tracing.noise.Noise",
        "methods.adaptive.method.Adaptive",
        "methods.split.method.Split",
        "constraints.statement.Constraint",
    ],
)
def test_a_pickle_finds_an_option_where_an_earlier_release_had_it(name):
    module, kind = name.rsplit(".", 1)
    assert pickle.loads(f"cjax_rpb.{module}\n{kind}\n.".encode()) is getattr(rpb, kind)
