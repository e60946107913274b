"""Go on from the saved leaves of a state, whichever release saved them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_rpb.solve.step.state import FORMAT, State

T = TypeVar("T")

# Format 1 has no number. Its leaves are format 2's without those under these fields, and the value
# beside each says what a solve of that release stands for: all units 1, and nothing found out yet.
_NEW_IN_2 = {"_format": 2, "units": 1} | dict.fromkeys(
    ("_mark", "suspect", "candidate", "widened", "check", "perturbation", "backtracks"), 0
)
# Format 3 is format 2 without the leaf before each of these fields, which no rule reads any more.
_AFTER_THOSE_GONE_IN_3 = {"widened"}
# Format 4 gives a diagonal metric a subspace, with no direction in it yet, and a bundle more slots.
_IDENTITY = object()
_NEW_IN_4 = {"core": _IDENTITY} | dict.fromkeys(("basis", "used", "switch"), 0)
# Format 5 keeps more for the stopping rule. The centre's next move finds the slope.
_NEW_IN_5 = dict.fromkeys(("first_value", "slope", "nonconvex", "unproved"), 0)


def _fields(like: Any) -> list[set[str]]:
    """For each leaf, the fields of a `State` that it lies under, even of a flattened one."""

    def is_state(node: Any) -> bool:
        return isinstance(node, State) or hasattr(node, "_opened")

    fields: list[set[str]] = []
    for node in jax.tree.leaves(like, is_leaf=is_state):
        if is_state(node):
            state = node if isinstance(node, State) else node._opened()
            paths = [path for path, _ in jax.tree.leaves_with_path(state)]
            fields += [{getattr(key, "name", "") for key in path} for path in paths]
        else:
            fields.append(set())
    return fields


def _misfit(reason: str) -> ValueError:
    return ValueError(
        f"These leaves do not fit `like`: {reason}. `like` must come from the same x0 shapes and "
        "dtypes, method and kind of noise as the saved state, with the same jax_enable_x64."
    )


def _format_of(leaves: list[Any], fields: list[set[str]]) -> int:
    place = next(i for i, names in enumerate(fields) if "_format" in names)
    leaf = np.asarray(leaves[place] if place < len(leaves) else 0.0)
    number = int(leaf.max()) if leaf.dtype.kind in "iu" else 1  # where format 1 has a float
    if number > FORMAT:
        raise ValueError(
            f"These leaves have format {number}, and this release reads up to {FORMAT}. "
            "Upgrade jax_rpb, or check that they are a state's leaves in their own order."
        )
    return number


def _filled(fill: Any, kind: Any) -> np.ndarray:
    return np.full(kind.shape, np.eye(kind.shape[-1]) if fill is _IDENTITY else fill, kind.dtype)


def _with_empty_slots(leaf: Any, kind: Any) -> Any:
    """A wrong size or batch shows in the leaves outside the bundle."""
    if np.ndim(leaf) != kind.ndim or np.shape(leaf) == kind.shape:
        return leaf
    return np.pad(leaf, [(0, max(more, 0)) for more in np.subtract(kind.shape, np.shape(leaf))])


def _up_to_date(leaves: list[Any], wanted: list[Any], fields: list[set[str]]) -> list[Any]:
    number = _format_of(leaves, fields)
    added = (_NEW_IN_2 if number < 2 else {}) | (_NEW_IN_4 if number < 4 else {})
    added |= _NEW_IN_5 if number < 5 else {}
    dropped = _AFTER_THOSE_GONE_IN_3 if number < 3 else set()
    count = sum(names.isdisjoint(added) + len(names & dropped) for names in fields)
    if len(leaves) != count:
        raise _misfit(f"there are {len(leaves)}, where its format {number} has {count}")
    old, new = iter(leaves), []
    for names, kind in zip(fields, wanted, strict=True):
        if names & dropped:
            next(old)
        fills = [added[name] for name in names if name in added]
        leaf = _filled(fills[0], kind) if fills else next(old)
        if number < 4 and "bundle" in names:
            leaf = _with_empty_slots(leaf, kind)
        new.append(_filled(FORMAT, kind) if "_format" in names else leaf)
    return new


def restore(leaves: Iterable[Any], like: T) -> T:
    """The state whose `jax.tree.leaves` were saved, by this release or an earlier one.

    Args:
        leaves: the arrays in their order, or what `np.load` gives for `np.savez(file, *leaves)`.
        like: a state of the same kind, from `init` or an adapter. Only its structure is used.

    >>> import jax, numpy as np, jax_rpb as rpb
    >>> state = rpb.step(rpb.init(np.zeros(2)), 2.0, -np.ones(2))
    >>> int(rpb.restore(jax.tree.leaves(state), like=rpb.init(np.zeros(2))).nfev)
    1
    """
    fields = _fields(like)
    if not any(fields):
        raise TypeError(f"like must be a state from rpb.init or an adapter, not {type(like)}.")
    given, structure = jax.tree.flatten(like)
    wanted = list(map(jax.typeof, given))
    saved = list(leaves.values() if isinstance(leaves, Mapping) else leaves)
    saved = _up_to_date(saved, wanted, fields)

    def fitted(index: int, leaf: Any, kind: Any) -> jax.Array:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if (leaf.shape, leaf.dtype) != (kind.shape, kind.dtype):
            found = f"{leaf.dtype}{list(leaf.shape)}"
            raise _misfit(f"leaf {index} is {found}, where it has {kind.str_short()}")
        return jnp.asarray(leaf)

    return jax.tree.unflatten(structure, list(map(fitted, range(len(saved)), saved, wanted)))
