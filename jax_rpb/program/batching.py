"""Under `vmap` on a CPU, the members of a batch are solved one after another.

In lockstep, all wait for the slowest at every level of the solver's loops, and each pass copies
every bundle. A CPU has too few lanes to make up for that, unless the loss reads much common data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jax_rpb.program import devices, jaxprs

T = TypeVar("T")

MUCH_DATA = 200_000  # real numbers. From here, one product with a matrix saves more than that does


def _on_one_cpu() -> bool:
    """With more devices, the batch may be sharded among them."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not devices.in_use()


def sequentially(solve: Callable[..., T], *args: Any, targets: int = 0) -> T:
    """`solve(*args)`, where `args` hold only arrays.

    The last so many may be `targets` of a linear system. A batch of those alone shares its factor.
    """
    if not _on_one_cpu():
        return solve(*args)
    traced, shapes = jax.make_jaxpr(solve, return_shape=True)(*args)
    program = jaxprs.with_constants_as_inputs(traced)

    def plain(leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program, [], *leaves)

    one = custom_vmap(plain)

    @one.def_vmap
    def batch(_: int, flags: list[list[bool]], leaves: list[Array]) -> tuple[Any, list[bool]]:
        pairs = list(zip(flags[0], leaves, strict=True))
        together = jax.vmap(plain, ([0 if own else None for own, _ in pairs],))
        shared = (
            a for own, a in pairs if not own and jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)
        )
        if sum(map(jnp.size, shared)) >= MUCH_DATA:
            results = together(leaves)
        elif not any(flags[0][: len(leaves) - targets]):
            results = sequentially(together, leaves, targets=targets)
        else:
            results = jax.lax.map(
                lambda member: one([member.get(k, leaf) for k, leaf in enumerate(leaves)]),
                {k: leaf for k, (own, leaf) in enumerate(pairs) if own},
            )
        return results, [True] * len(results)

    # A callback, a bar or a collective may count on being given the whole batch at once.
    run = one if jaxprs.is_self_contained(traced) else plain
    return jax.tree.unflatten(
        jax.tree.structure(shapes), run([*traced.consts, *jax.tree.leaves(args)])
    )
