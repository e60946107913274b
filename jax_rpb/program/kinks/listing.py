"""The kinks of a loss as its author would know them: by kind, size and source line."""

import math
import sysconfig
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jax_rpb.program import internals
from jax_rpb.program.kinks import operations, spellings
from jax_rpb.program.kinks.forms import Choice, Kink, Support
from jax_rpb.program.kinks.graph import ancestors
from jax_rpb.program.kinks.nodes import COMPARISONS, Node
from jax_rpb.program.kinks.obstacles import Obstacle
from jax_rpb.program.kinks.rewriting import Rewriting, rewritten
from jax_rpb.program.kinks.sets import Ball, Diamond, Eigenvalues, Interval, SingularValues
from jax_rpb.program.oracle import Oracle

_JAX, _OURS = str(Path(jax.__file__).parent), Path(__file__).parents[2]
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_NAMES = dict.fromkeys(COMPARISONS | {"eq", "ne"}, "comparison") | {
    "select_n": "where",
    "reduce_max": "max",
    "reduce_min": "min",
    "max": "maximum",
    "min": "minimum",
    "add": "sum",
    "sub": "subtraction",
    "neg": "negation",
    "mul": "product",
    "div": "quotient",
    "dot_general": "matrix product",
    "integer_pow": "power",
    "pow": "power",
    "convert_element_type": "astype",
    "while": "while_loop",
    "custom_jvp_call": "custom_jvp",
    "custom_vjp_call": "custom_vjp",
}


class Listed(NamedTuple):
    """An array of like kinks."""

    kind: str
    size: int
    location: str  # "file:line"
    unread: str | None  # why it was not read, and how to write it so that it is


def location(origin: tuple[Any, ...]) -> str:
    """The innermost line in the caller's own files, or else the outermost in another library's."""
    frames = []
    for file, line in (frame for e in origin[::-1] for frame in internals.frames_of(e)):
        if Path(file).is_relative_to(_OURS) and not Path(file).is_relative_to(_OURS / "problems"):
            break  # what called the loss
        if not Path(file).is_relative_to(_JAX):
            frames.append(f"{internals.cell_name(file) or file}:{line}")
    own = (frame for frame in frames if not frame.startswith(_INSTALLED))
    return next(own, frames[-1] if frames else "unknown")


def name_of(node: Node) -> str:
    op = node.inputs[0].op if node.op == "part" else node.op
    return _NAMES.get(op, op)


def _kind(kink: Kink) -> str:
    if isinstance(kink, Choice):
        return "where" if callable(kink.sign) else "maximum" if kink.sign > 0 else "minimum"
    assert isinstance(kink, Support)
    if isinstance(kink.over, Interval | Ball):
        return "abs" if isinstance(kink.over, Interval) else "2-norm"
    nouns = {Diamond: " abs", Eigenvalues: " eigenvalues", SingularValues: " singular values"}
    count, noun = getattr(kink.over, "count", 1), nouns.get(type(kink.over), "")
    if count == 1:
        return ("max" if kink.sign > 0 else "min") + (noun and f" of{noun}")
    return f"sum of the {count} {'largest' if kink.sign > 0 else 'smallest'}{noun}"


def _inside(program: Any, origin: tuple[Any, ...], passes: int, reason: str) -> Iterator[Listed]:
    for *calls, equation in operations.kinks_in(program):
        size = passes * math.prod(call.params.get("length", 1) for call in calls)
        size *= max(getattr(operand.aval, "size", 0) for operand in equation.invars)
        name = equation.primitive.name
        yield Listed(_NAMES.get(name, name), size, location((*origin, *calls, equation)), reason)


def _unread(node: Node, obstacle: Obstacle) -> Iterator[Listed]:
    passes = math.prod(node.scope.lengths)
    if operations.holds_kinks(node.params):
        passes *= node.params.get("length", 1)
        for program in operations.programs(node.params):
            yield from _inside(program, node.origin, passes, obstacle.value)
    else:
        size = max(getattr(one.aval, "size", 0) for one in (node, *node.inputs))
        yield Listed(name_of(node), passes * size, location(node.origin), obstacle.value)


def _of(found: Rewriting) -> Iterator[Listed]:
    for node, kink in found.kinks.items():
        size = math.prod((*node.scope.lengths, *kink.shape))
        yield Listed(_kind(kink), size, location(node.origin), None)
    switches = [node for node, obstacle in found.unread.items() if obstacle is Obstacle.JUMP]
    below = (node for node in sorted(ancestors(switches)) if node.slopes and node.is_real)
    hidden = {
        n: Obstacle.SWITCHED for n in below if isinstance(spellings.spelled(found.graph, n), Kink)
    }
    for node, obstacle in (found.unread | hidden).items():
        yield from _unread(node, obstacle)


def kinks_of(oracle: Oracle) -> tuple[list[Listed], str | None]:
    """One entry for each kind on each line; and why nothing could be read, if so."""
    found = rewritten(oracle, oracle.is_constrained)
    failure = found if isinstance(found, str) else None
    entries = _inside(oracle.program, (), 1, found) if isinstance(found, str) else _of(found)
    sizes: dict[Listed, int] = {}
    for entry in entries:
        sizes[entry._replace(size=0)] = sizes.get(entry._replace(size=0), 0) + entry.size
    return [entry._replace(size=size) for entry, size in sizes.items()], failure


_counts = weakref.WeakKeyDictionary[Oracle, int]()


def count_written_out(oracle: Oracle) -> int:
    """The operations in its program that may be kinks, whatever their sizes."""
    if oracle not in _counts:
        _counts[oracle] = sum(1 for _ in operations.kinks_in(oracle.program))
    return _counts[oracle]
