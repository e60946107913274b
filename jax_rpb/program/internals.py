"""All that the package assumes of JAX, XLA and other libraries beyond what they document.

`tests/test_internals.py` checks each assumption: run it first on a new release of any of them.
"""

import dataclasses
import functools
import inspect
import os
import re
import sys
import types
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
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


def _quick_compiling(level: int, **options: Any) -> dict[str, Any]:
    options["xla_backend_optimization_level"] = level
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


# `compiler_options` for a program on small arrays on a CPU. They halve the first solve on JAX 0.10.
# They make a scatter several times slower to run. The user's `XLA_FLAGS` take precedence.
QUICK_COMPILING = _quick_compiling(1)
# By level, for a program in float64, whose sums are accurate without being split into kernels.
# Level 0 halves the time again, and suits one so small that calling it costs more than running it.
SPLITS_SUMS = "tree_reduction_rewriter"
# XLA's own loops also beat the library to which it would hand sums over a short axis.
_WIDE = {"xla_disable_hlo_passes": SPLITS_SUMS, "xla_cpu_experimental_ynn_fusion_type": ""}
WIDE_COMPILING = [_quick_compiling(level, **_WIDE) for level in (0, 1)]


def memory_maps_in_use() -> float:
    """As a share of those that Linux allows a process, or 0 elsewhere.

    XLA maps each kernel apart, so a compiled solve can take over a thousand of the usual 65,530,
    and it aborts the process when they run out. It publishes no count of its own.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def context_of(equation: Any) -> AbstractContextManager[Any]:
    """The mesh and the settings that an equation was traced under, which its types depend on."""
    return equation.ctx.manager


def bind(equation: Any, *operands: Any) -> Any:
    """The equation's operation on other operands, as `jax.core.eval_jaxpr` applies it."""
    with context_of(equation):
        return equation.primitive.bind(
            *operands, **equation.primitive.get_bind_params(equation.params)
        )


def varying_axes(aval: Any) -> frozenset[Any]:
    """The mesh axes along which an array of this type varies, under `shard_map`."""
    return aval.mat.varying


def with_varying_axes(aval: Any, *, axes: frozenset[Any]) -> Any:
    """`lax.pcast` can only add axes to a type, and its transpose sums over the devices."""
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=aval.mat.update(varying=axes))


def with_shape(aval: Any, shape: tuple[int, ...]) -> Any:
    """A type's sharding must have as many axes as its shape."""
    sharding = aval.sharding.update(spec=jax.sharding.PartitionSpec())
    return aval.update(shape=shape, sharding=sharding)


def scan_counts(params: Any) -> tuple[int, int]:
    """Of a `scan`'s operands, those that are the same in each pass and those that it carries."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def sparse_operation(equation: Any) -> Any:
    """The program of gathers and scatters for an operation on a `BCOO` or `BCSR`, or else None."""
    name = equation.primitive.name
    module = sys.modules.get(f"jax.experimental.sparse.{name.partition('_')[0]}")
    if (written_out := getattr(module, f"_{name}_impl", None)) is None:
        return None
    with context_of(equation):
        traced = jax.make_jaxpr(functools.partial(written_out, **equation.params))
        return traced(*(variable.aval for variable in equation.invars))


def frames_of(equation: Any) -> list[tuple[str, int]]:
    """The files and lines on the stack when it was traced, outwards to the nearest `jit`."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return [(frame.file_name, frame.line_num) for frame in frames]


def cell_name(file: str) -> str | None:
    """Such as "In[2]", if IPython made up that file name for a cell."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    names = getattr(getattr(shell, "compile", None), "format_code_name", lambda _: None)(file)
    return names and names[1]


def callback_parts(value: Any) -> list[Any] | None:
    """What is inside a wrapper that JAX puts around a callback. None for any other value.

    The wrappers cannot be compared themselves. That of `debug.callback` is new at each trace, so
    every call would compile. The others use the callback's own `==`, which may equate two that
    compute different things.
    """
    if isinstance(value, types.FunctionType):
        if value.__globals__.get("__name__") != "jax._src.debugging":
            return None
        return [value.__code__, *(cell.cell_contents for cell in value.__closure__ or ())]
    if type(value).__module__ == "jax._src.callback" and dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def text_checksum(program: Any) -> int:
    """Of a jaxpr, the same in every process. Saved states hold it, so the formula is fixed.

    A release of JAX that prints the program differently only makes the loss look changed.
    """
    return zlib.crc32(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())


def is_inside(function: Callable[..., Any], *, called_by_its_module: bool = False) -> bool:
    """Whether a call of `function` is on this thread's stack.

    For another library's wrapper that the solver must refuse, but that passes it no sign of itself.
    """
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and (caller := frame.f_back) is not None:
        is_own_call = caller.f_globals is frame.f_globals
        if frame.f_code is code and (is_own_call or not called_by_its_module):
            return True
        frame = caller
    return False
