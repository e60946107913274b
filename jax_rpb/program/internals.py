"""All that the package assumes of JAX, XLA and other libraries beyond what they document.

`tests/test_internals.py` checks each assumption: run it first on a new release of any of them.
"""

import dataclasses
import os
from typing import Any

import jax
from jax.extend.core import find_top_trace


def is_tracing() -> bool:
    """Whether the caller is inside a transformation, even one that traces none of its arrays."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Token:
    pass


# One object for each combination of JAX's settings that affect tracing, since `jit` traces anew for
# each. JAX publishes no list of them, and a cache that missed one would run a stale program.
settings_token = jax.jit(lambda: _Token())


def is_on_one_device(sharding: Any) -> bool:
    shardings: Any = jax.sharding
    if hasattr(shardings, "is_single_device_sharding"):  # where the class is deprecated
        return shardings.is_single_device_sharding(sharding)
    return isinstance(sharding, shardings.SingleDeviceSharding)


def _quick_compiling() -> dict[str, Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


# `compiler_options` for a program on small arrays on a CPU. The user's `XLA_FLAGS` take precedence.
QUICK_COMPILING = _quick_compiling()
