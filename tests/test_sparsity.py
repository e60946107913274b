"""Patterns, colourings and the sparse factorisation, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jax_rpb.multipliers.linear.sparse import Elimination, analysed
from jax_rpb.program.sparsity import Colouring, Pattern, TooFullError, pattern_of

RNG = np.random.default_rng(0)
X, PLACES, DENSE = RNG.uniform(1, 2, 12), np.array([3, 3, 11, -2, 0]), RNG.uniform(1, 2, (3, 5))
SPARSE = sparse.random_array((7, 12), density=0.2, rng=RNG, format="csr")


def table(x):
    return x.reshape(4, 3)


def strided(x):
    options = {"lhs_dilation": (2,), "rhs_dilation": (2,), "feature_group_count": 2}
    numbers = ("NHC", "HIO", "CHN")
    kernel, padding = np.ones((2, 1, 4)), [(1, -1)]
    return lax.conv_general_dilated(
        x.reshape(1, 6, 2), kernel, (3,), padding, dimension_numbers=numbers, **options
    )


EXACT = {
    "differences": lambda x: jnp.diff(x**2, 3)[::-2],
    "moves": lambda x: jnp.roll(jnp.tile(table(x).T, 2), 1, 0) + jnp.pad(x[:6], 1)[None, :8],
    "parts": lambda x: (
        jnp.stack(jnp.split(x, 3)[::2], 1) + jnp.unstack(table(x), axis=1)[0][:, None]
    ),
    "gathers": lambda x: x[PLACES] + x.at[PLACES + 8].get(mode="fill", fill_value=7),
    "segments": lambda x: jax.ops.segment_sum(x[:5], PLACES, 5),
    "a window of data": lambda x: lax.dynamic_slice(x, [jnp.sum(PLACES[:2])], [4]),
    "an update": lambda x: lax.dynamic_update_slice(x[:6], x[9:], [jnp.min(PLACES[:2])]),
    "sums": lambda x: x.reshape(2, 3, 2).sum((0, 2)),
    "products": lambda x: jnp.append(table(x) @ DENSE, DENSE.T @ table(x).T),
    "batched products": lambda x: jnp.einsum("ib,jbi->bj", DENSE[:2, :3], x.reshape(2, 3, 2)),
    "a convolution": lambda x: jnp.convolve(x, DENSE[0, :3], "same"),
    "a strided one": strided,
    "pooling": lambda x: lax.reduce_window(table(x), 0.0, lax.add, (2, 2), (2, 1), "SAME"),
    "BCOO": lambda x: BCOO.from_scipy_sparse(SPARSE) @ x,
    "its transpose": lambda x: x[:7] @ BCOO.from_scipy_sparse(SPARSE),
    "BCSR": lambda x: BCSR.from_scipy_sparse(SPARSE) @ x,
    "a custom rule": lambda x: jax.nn.softplus(x[1:] * x[:-1]),
    "a short loop": lambda x: lax.scan(lambda s, r: (s + r, s), x[:3], table(x), reverse=True)[1],
    "a Hessian": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 4) + x[0] * x[7] + x.sum()),
}
TOO_FULL = {
    "a branch": lambda x: lax.cond(x[0] > 0, lambda: x[:3], lambda: x[3:6]),
    "a sort": jnp.sort,
    "an index from x": lambda x: x[jnp.argmax(x)],
    "running sums": lambda x: jnp.cumsum(table(x), 0),
    "a transform": lambda x: jnp.fft.rfft(table(x)).imag,
    "an overwrite": lambda x: x.at[2:4].set(x[8:10]),
    "a solve": lambda x: jnp.linalg.solve(jnp.eye(3) + jnp.diag(x[:3]), x[3:6]),
    "a while_loop": lambda x: lax.while_loop(lambda v: v[0] < 9, lambda v: v + v[::-1], x),
}


def found(fun, limit=np.inf):
    product = jax.make_jaxpr(lambda x, v: jax.jvp(fun, (x,), (v,))[1].ravel())(X, X)
    return pattern_of(product, lambda _: None, limit)


@pytest.mark.parametrize("name", EXACT | TOO_FULL)
def test_a_pattern_has_each_entry_of_the_jacobian(name):
    fun = (EXACT | TOO_FULL)[name]
    pattern, true = found(fun).toarray(), jax.jit(jax.jacfwd(fun))(X).reshape(-1, len(X)) != 0
    assert true.any()
    assert_array_equal(pattern if name in EXACT else pattern & true, true)


def test_a_full_pattern_is_given_up():
    assert found(lambda x: x - x.mean(), limit=160).nnz == 144
    with pytest.raises(TooFullError):
        found(lambda x: x - x.mean(), limit=100)


def entries(matrix, pattern, **options):
    colouring = Colouring.of(Pattern(pattern), **options)
    products = (lambda v: matrix @ v), (lambda v: v @ matrix)
    return colouring.counts, jax.jit(lambda: colouring.entries(*products, matrix.dtype))()


def test_a_dense_row_and_a_dense_column_cost_a_colour_each():
    matrix = np.triu(np.tril(RNG.normal(size=(40, 40)), 1), -1)
    matrix[5], matrix[:, 9] = RNG.normal(size=(2, 40))
    for options, counts in (({}, (4, 1)), ({"by_rows_alone": True}, (0, 40))):
        colours, values = entries(matrix, matrix != 0, **options)
        assert colours == counts
        assert_array_equal(values, matrix[matrix != 0])


def test_a_pattern_that_is_too_sparse_gives_no_numbers():
    matrix = np.eye(9)
    matrix[2, 7] = 1e-5
    assert np.isnan(entries(matrix, np.eye(9, dtype=bool))[1]).all()


@pytest.mark.parametrize("is_parallel", [False, True])
def test_the_factor_solves_and_tells_the_inertia(is_parallel):
    lower = sparse.tril(sparse.random_array((150, 150), density=0.02, rng=RNG), -1).tolil()
    lower[149, :149] = 0.1  # a dense row
    lower, signs, target = lower.tocoo(), RNG.choice([-1.0, 1.0], 150), RNG.normal(size=150)
    symbolic = analysed(lower.astype(bool), is_parallel, np.inf, np.inf)
    plan = Elimination.of(symbolic, *lower.coords)
    assert symbolic.order[-1] == 149

    @jax.jit
    def solved(diagonal, signs):
        factor = plan.factored(plan.assembled(lower.data), diagonal, signs)
        return plan.solve(factor, jnp.asarray(target)), factor.has_inertia_of(signs)

    for size, holds in ((9, True), (0.3, False)):
        diagonal = size * signs + 0.25
        matrix = (lower + lower.T).toarray() + np.diag(diagonal)
        solution, has_inertia = solved(diagonal, signs)
        assert_allclose(solution, np.linalg.solve(matrix, target), rtol=1e-6)
        assert has_inertia == (np.sign(np.linalg.eigvalsh(matrix)).sum() == signs.sum()) == holds
    assert not plan.no_factor(float).has_inertia_of(np.resize([1, -1], 150))
    with pytest.raises(TooFullError):
        analysed(lower.astype(bool), is_parallel, len(symbolic.rows) - 1, np.inf)


def test_a_chain_takes_few_stages_on_an_accelerator():
    chain = sparse.eye_array(4000, k=1, dtype=bool).tocoo()
    plan = Elimination.of(analysed(chain, True, np.inf, np.inf), *chain.coords).plan
    assert len(plan.updates) <= 2 * np.log2(4000)


def test_xla_runs_each_serial_loop_as_one_kernel_and_in_place():
    """Otherwise the factorisation is still right, but hundreds of times slower."""
    chain = sparse.eye_array(999, k=1, dtype=bool).tocoo()
    plan = Elimination.of(analysed(chain, False, np.inf, np.inf), *chain.coords)

    def solved(plan, values, signs):
        return plan.solve(plan.factored(plan.assembled(values), signs, signs), signs)

    usual = {"xla_disable_hlo_passes": ""}
    text = jax.jit(solved, compiler_options=usual).lower(plan, np.ones(998), np.ones(999)).compile()
    entry, *others = reversed(text.as_text().strip().split("\n\n"))
    assert " while(" not in entry
    assert "xla_cpu_small_call" in entry
    bodies = [part for part in others if "region" in part.split("\n")[0]]
    assert bodies
    assert not [line for part in bodies for line in part.split("\n") if "]{0} copy(" in line]
