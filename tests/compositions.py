"""Random nested losses, built from every kind of kink that can be read."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

ROWS = 6  # in each intermediate vector
DEPTH = 2

# Each pair is one function, for JAX and for CVXPY. These are convex, so they take affine vectors.
OF_AFFINE = [
    (jnp.abs, cp.abs),
    (lambda r: jnp.where(r > 0, r, -r), cp.abs),
    (lambda r: r * jnp.sign(r), cp.abs),
    (lambda r: jnp.where(r >= 0, 0.7 * r, -0.3 * r), lambda r: cp.maximum(0.7 * r, -0.3 * r)),
    (lambda r: r * (0.2 - (r < 0)), lambda r: cp.maximum(0.2 * r, -0.8 * r)),
    (lambda r: -jnp.minimum(r, 0.5), lambda r: -cp.minimum(r, 0.5)),
    (lambda r: jnp.hypot(r, r[::-1] - 1), lambda r: cp.norm(cp.vstack([r, r[::-1] - 1]), axis=0)),
    (jnp.square, cp.square),
    (lambda r: r, lambda r: r),
]
# These are increasing too, so they take convex vectors.
OF_CONVEX = [
    (jax.nn.relu, cp.pos),
    (jax.nn.leaky_relu, lambda r: cp.maximum(r, 0.01 * r)),
    (lambda r: jnp.clip(r, -0.5, jnp.inf), lambda r: cp.maximum(r, -0.5)),
    (lambda r: jnp.maximum(r, r[::-1]), lambda r: cp.maximum(r, r[::-1])),
    (jax.jit(lambda r: r * (r > 0)), cp.pos),
]
TOTALS = [
    (jnp.sum, cp.sum),
    (jnp.max, cp.max),
    (
        lambda r: jax.vmap(jnp.max)(r.reshape(2, -1)).sum(),
        lambda r: cp.max(r[: ROWS // 2]) + cp.max(r[ROWS // 2 :]),
    ),
    (lambda r: jax.lax.top_k(r, 2)[0].sum(), lambda r: cp.sum_largest(r, 2)),
    (lambda r: jnp.sort(r)[-3:].mean(), lambda r: cp.sum_largest(r, 3) / 3),
]
NORMS = [
    (lambda r, p=p: jnp.linalg.norm(r, p), lambda r, p=p: cp.norm(r, p)) for p in (1, 2, np.inf)
]
NONCONVEX = [
    jnp.sin,
    jax.nn.hard_tanh,
    jax.nn.relu6,
    lambda r: -jnp.abs(r),
    lambda r: jnp.abs(jnp.abs(r) - 1),
    lambda r: jnp.minimum(r, r[::-1]),
    lambda r: r - jnp.min(r),
    lambda r: jax.nn.relu(r) - jax.nn.relu(-r),
    lambda r: jnp.abs(r) - jnp.maximum(r, -r) / 2,
    lambda r: jnp.tanh(r) * jnp.abs(r[::-1]),
]


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _affine(rng, n, rows=ROWS):
    matrix, shift = rng.normal(size=(rows, n)) / np.sqrt(n), rng.normal(size=rows)
    return (lambda x: jnp.asarray(matrix, x.dtype) @ x + shift.astype(x.dtype)), (
        lambda x: matrix @ x + shift
    )


def _after(outer, inner):
    return tuple((lambda x, f=f, g=g: f(g(x))) for f, g in zip(outer, inner, strict=True))


def _sum(pairs, weights):
    return tuple(
        (lambda x, parts=parts: sum(w * f(x) for w, f in zip(weights, parts, strict=True)))
        for parts in zip(*pairs, strict=True)
    )


def _convex_vector(rng, n, depth):
    if depth == 0:
        return _after(_pick(rng, OF_AFFINE), _affine(rng, n))
    parts = [_convex_vector(rng, n, rng.integers(depth)), _affine(rng, n)]
    return _after(_pick(rng, OF_CONVEX), _sum(parts, rng.uniform(0.3, 1.5, 2).tolist()))


def random_convex(seed, n):
    """A convex loss of a vector of length `n`, for JAX and for CVXPY. It has a minimum."""
    rng = np.random.default_rng(seed)
    terms = [
        _after(_pick(rng, TOTALS), _convex_vector(rng, n, rng.integers(DEPTH + 1)))
        for _ in range(2)
    ]
    # The first term is nonnegative, and the second grows in every direction.
    floored = _after(
        (lambda v: jnp.maximum(v, -3) + 3, lambda v: cp.pos(v + 3)), _sum(terms, [1, 1])
    )
    norm = _after(_pick(rng, NORMS), _affine(rng, n, 2 * n))
    return _sum([floored, norm], rng.uniform(0.3, 1.5, 2).tolist())


def random_any(seed, n):
    """A loss with concave and cancelling kinks too. It has a minimum."""
    rng = np.random.default_rng(seed)
    layers = [_pick(rng, NONCONVEX), _pick(rng, NONCONVEX + [f for f, _ in OF_CONVEX + OF_AFFINE])]
    first, second = _affine(rng, n)[0], _affine(rng, ROWS)[0]
    total, norm = _pick(rng, TOTALS)[0], _pick(rng, NORMS)[0]
    centre = _affine(rng, n, 2 * n)[0]

    def fun(x):
        return jnp.abs(total(layers[1](second(layers[0](first(x)))))) + norm(centre(x)) / 2

    return fun


def _recurrence(step):
    return lambda r: jax.lax.scan(lambda s, a: (step(s, a),) * 2, 0.3, r)[1]


_MIXED = np.random.default_rng(0).normal(size=(ROWS, ROWS))
# Most are convex or concave, and a composition of them may be either or neither.
UNARY = [
    *(f for f, _ in OF_AFFINE + OF_CONVEX),
    *NONCONVEX[:6],
    *(lambda r, f=f: jnp.full(ROWS, f(r)) for f, _ in TOTALS + NORMS),
    *(jnp.negative, jnp.negative, jnp.log, jnp.log1p, jnp.sqrt, jnp.tanh, jnp.cumsum),
    *(jax.nn.softplus, jax.nn.log_softmax, jax.scipy.special.entr, jax.lax.cummax),
    *(lambda r, p=p: r**p for p in (3, 4, 1.5, -1, -2, -0.5)),
    *(lambda r, w=w: w * r for w in (_MIXED[0], abs(_MIXED[0]), -abs(_MIXED[0]))),
    *(lambda r, m=m: jnp.full(ROWS, r @ m @ r) for m in (_MIXED, _MIXED.T @ _MIXED)),
    lambda r: jnp.exp(r / 3),
    lambda r: abs(_MIXED) @ r,
    lambda r: r * jnp.log(r),
    lambda r: jnp.where(r < 2, r, jnp.inf),
    lambda r: jnp.full(ROWS, jax.nn.logsumexp(r)),
    lambda r: jnp.linalg.eigvalsh(jnp.diag(r) + 1)[-1] + 0 * _MIXED[0],
    lambda r: jax.lax.cond(jnp.sum(_MIXED) > 0, jnp.abs, jnp.square, r),
    _recurrence(lambda s, a: jax.nn.relu(s + a)),
    _recurrence(lambda s, a: a - s / 2),
    _recurrence(lambda s, a: jnp.abs(s) / 2 + a),
    _recurrence(jnp.maximum),
]
BINARY = [jnp.add, jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.logaddexp]


def random_program(seed, n):
    """Of any curvature, with loops, and with functions that have a domain."""
    rng = np.random.default_rng(seed)

    def grown(depth):
        if depth == 0:
            return _affine(rng, n)[0]
        if rng.random() < 0.75:
            outer, inner = _pick(rng, UNARY), grown(depth - 1)
            return lambda x: outer(inner(x))
        join, first, second = _pick(rng, BINARY), grown(depth - 1), grown(rng.integers(depth))
        return lambda x: join(first(x), second(x))

    return grown(rng.integers(2, 5))
