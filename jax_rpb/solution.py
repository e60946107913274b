"""What a solve returns."""

import collections
import enum
import html
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.inexactness import Noise, Source
from jax_rpb.learnt import Learnt

PyTree = Any


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    RUNNING = 0
    CONVERGED = 1
    NOISE_FLOOR = 2
    MAX_EVALS = 3
    STALLED = 4
    NONFINITE = 5
    UNBOUNDED = 6
    INFEASIBLE = 7


def status_code(status: Status) -> Array:
    return jnp.asarray(int(status), jnp.int32)


def first_status(*cases: tuple[Array, Status], otherwise: Array | None = None) -> Array:
    """The status of the first case that holds."""
    code = status_code(Status.RUNNING) if otherwise is None else otherwise
    for holds, status in reversed(cases):
        code = jnp.where(holds, status_code(status), code)
    return code


def is_success(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.NOISE_FLOOR))


# They are stored by number, so only append. Old solutions still name "SQP".
_METHODS = ("unknown", "Adaptive", "Classic", "Split", "SQP", "Newton")
METHOD_SLOTS = 8  # with room for more, so that the solutions of all releases can be stacked


def method_code(name: str) -> int:
    return _METHODS.index(name) if name in _METHODS else 0


def method_name(code: int) -> str:
    return _METHODS[code if code < len(_METHODS) else 0]


def by_method(code: Array | int, evaluations: Array | int) -> Array:
    """So many for that method, and none for the others."""
    return jnp.where(jnp.arange(METHOD_SLOTS, dtype=jnp.int32) == code, jnp.int32(evaluations), 0)


_MESSAGES = {
    Status.RUNNING: (
        "The solve has not ended; x is the best point so far. In ask and tell, evaluate "
        "state.trial and call step again. After an interrupt, solve again from x."
    ),
    Status.CONVERGED: "The stopping test passed: the model predicts no decrease beyond tol.",
    Status.NOISE_FLOOR: "The point is as good as the declared noise allows.",
    Status.MAX_EVALS: (
        "The evaluations ran out before the stopping test passed. Raise max_evals, or loosen tol."
    ),
    Status.STALLED: (
        "Rounding or undeclared noise ended progress before tol was met; x is the best point "
        "found. {causes} Otherwise loosen tol, or check any subgradient or custom rule of your own."
    ),
    Status.NONFINITE: (
        "The start, or fun's value or subgradient there and nearby, is NaN or infinite. Check x0 "
        "and args, and start inside the domain of fun."
    ),
    Status.UNBOUNDED: (
        "The loss keeps falling without bound. Check its sign, or add a penalty or regulariser."
    ),
    Status.INFEASIBLE: (
        "No point nearby is within all the limits; x is the one that violates them least. Check "
        "the bounds and constraints. If they are not convex, try another start."
    ),
}


_SUSPECT = (
    "fun's values disagree with its slopes, even at close range; x is the best point found. "
    "{causes} If you supply the slopes, or fun has a custom rule or a stop_gradient, the "
    "subgradient is suspect: compare it with finite differences, or use rpb.value_and_grad."
)
_NOISY = (
    "fun's values jump between points that are very close, which looks like noise; x is the best "
    'point found. Pass noise="auto" to have it estimated, or declare it with noise=rpb.Noise(...). '
    "{causes} Slopes of your own, or from a custom rule, that are far too small look the same."
)
_ESTIMATED_FLOOR = "The point is as good as the noise allows."
_CAUSES = (
    "With plain autodiff, the likely cause is {rounding}; noise in fun, such as an adaptive "
    'integrator\'s (tighten or fix its steps, or pass noise="auto"); or an '
    "unbounded slope, as where eigenvalues meet or under a square root."
)
_ROUNDING, _SINGLE = "cancellation", "rounding in float32 (use float64, with jax_enable_x64)"


def _message(status: int, is_suspect: bool, source: int) -> str:
    if status in (Status.STALLED, Status.MAX_EVALS) and source == Source.SUSPECTED:
        return _NOISY
    if status in (Status.STALLED, Status.MAX_EVALS) and is_suspect:
        return _SUSPECT
    if status == Status.NOISE_FLOOR and source == Source.ESTIMATED:
        return _ESTIMATED_FLOOR
    return _MESSAGES[Status(status)]


class Finding(enum.IntFlag):
    """What the loss's program has shown."""

    CONVEX = 1  # the problem is proved so, and its method's success is a certificate
    UNREAD = 2  # a method could have used kinks that were not read


SLOW = 500  # evaluations
_GLOBAL = " The problem is convex, so this minimum is global."
_UNREAD = " Some kinks in fun were not read, which slows the solve: see rpb.explain(fun, x0, args)."


class Certificate(NamedTuple):
    """Evidence of stationarity.

    A convex combination of subgradients, taken at weighted distance `radius` from `x`, has norm
    `subgradient_norm` and linearisation error `error`. For a convex, exact loss and any `y`,
    `f(y) >= f(x) - error - subgradient_norm * norm(y - x)`.
    """

    subgradient_norm: Array
    error: Array
    radius: Array


class History(NamedTuple):
    """One row per evaluation.

    Under `jit` or `vmap` there are `max_evals` rows, and those from `nfev` on are zero.
    """

    trial: Array  # the point evaluated, flattened
    value: Array  # the loss there
    centre_value: Array  # the least loss so far, after this evaluation
    serious: Array  # whether the best point moved
    predicted_decrease: Array  # this and the next two describe the step proposed next
    eta: Array
    mu: Array

    @property
    def accuracy(self) -> Array:
        """That was asked for: 0 unless `noise="on_demand"`."""
        return jnp.zeros_like(self.value)


_Fields: Any = collections.namedtuple("_Fields", [*History._fields, "accuracy"])  # type: ignore[misc]


class OnDemandHistory(_Fields, History):  # type: ignore[misc]
    """Only these solves have a further field, since programs unpack a history into its seven."""

    __slots__ = ()

    @classmethod
    def of(cls, history: History, accuracy: Array) -> "OnDemandHistory":
        return tuple.__new__(cls, (*history, accuracy))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The best point `x`, the outputs `fun` and `aux` there, and how the solve ended.

    `nfev` counts oracle calls, probes and checks too. `nit` counts the moves of the best point.
    `phases` shares `nfev` out among the methods that ran.
    `violation` is the largest of any constraint, and `multipliers` has an array for each.
    `primal` combines the inner solutions given to `step`, with the certificate's weights.
    """

    x: PyTree
    fun: Array
    aux: PyTree
    status: Array
    nfev: Array
    nit: Array
    certificate: Certificate
    history: History | None
    _suspect: Array | None = None  # some subgradient was found wrong
    _method: Array | None = None  # no static field, so that any two solutions can be stacked
    violation: Array | None = None
    multipliers: tuple[Array, ...] = ()
    primal: PyTree = None
    _phases: Array | None = None  # the evaluations of each method, by its code
    _row_methods: Array | None = None  # the code for each row of the history
    _noise: Array | None = None  # the bounds on the value, the subgradient and its radius, at x
    _noise_source: Array | None = None
    _findings: Array | None = None
    _learnt: Learnt | None = None  # for a warm start

    def __post_init__(self) -> None:
        if self.history is None:  # a caller may drop it, to stack solves of different lengths
            object.__setattr__(self, "_row_methods", None)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Older pickles lack these.
        shape = np.shape(fields["status"])
        missing: dict[str, Any] = {
            "_suspect": np.zeros(shape, bool),
            "_method": np.zeros(shape, np.int32),
        }
        missing["violation"] = np.zeros(shape, np.asarray(fields["fun"]).dtype)
        missing["_phases"] = np.zeros((*shape, METHOD_SLOTS), np.int32)
        missing["_phases"][..., 0] = fields["nfev"]  # they do not say which methods took over
        missing["_noise"] = np.zeros((*shape, 3), np.asarray(fields["certificate"][0]).dtype)
        missing |= {name: np.zeros(shape, np.int32) for name in ("_noise_source", "_findings")}
        history = fields["history"]
        missing["_row_methods"] = history and np.zeros(np.shape(history.value), np.int32)
        if "_learnt" not in fields:
            parts = (
                leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(fields["x"])
            )
            size = sum(parts) // max(math.prod(shape), 1)
            missing["_learnt"] = Learnt.nothing(size, missing["_noise"].dtype, shape)
        self.__dict__.update(missing | {"multipliers": (), "primal": None} | fields)

    @property
    def method(self) -> str:
        """The name of the method that ran first. It is "unknown" while the solution is traced."""
        codes = np.unique(np.asarray(self._method)).tolist() if _is_concrete(self._method) else []
        return ", ".join(name for code, name in enumerate(_METHODS) if code in codes) or _METHODS[0]

    @property
    def phases(self) -> dict[str, Any]:
        """The evaluations of each method that ran, which sum to `nfev`. The first comes first.

        A batch has arrays, and the methods that ran in any member. While traced, it has them all.
        """
        counts: Any = self._phases
        if isinstance(counts, jax.core.Tracer):
            return {name: counts[..., code] for code, name in enumerate(_METHODS) if code}
        if not _is_concrete(counts) or np.shape(counts)[-1:] != (METHOD_SLOTS,):
            return {}
        pairs = zip(_METHODS, np.moveaxis(np.asarray(counts), -1, 0), strict=False)
        ran = {name: count if count.ndim else count.item() for name, count in pairs if count.any()}
        return {name: ran[name] for name in sorted(ran, key=lambda name: name != self.method)}

    @property
    def noise(self) -> Noise:
        """The oracle's errors at `x`: as declared or estimated, or the accuracy asked for there."""
        assert self._noise is not None
        return Noise._unchecked(*(self._noise[..., k] for k in range(3)))

    @property
    def success(self) -> Array:
        """True for `CONVERGED` and `NOISE_FLOOR`."""
        return is_success(self.status)

    @property
    def is_global(self) -> Array:
        """True if it ended `CONVERGED` on a problem that was proved convex, for these `args`."""
        findings: Any = 0 if self._findings is None else self._findings
        return (self.status == int(Status.CONVERGED)) & (findings % 2 == int(Finding.CONVEX))

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status in it."""
        counts = self._status_counts()
        if counts is None:
            return "The status is not known until the traced computation has run."
        statuses, lines = np.asarray(self.status), []
        causes = _CAUSES.format(rounding=_SINGLE if _is_single((self.x, self.fun)) else _ROUNDING)
        texts = np.vectorize(_message, [object])(
            statuses, _known(self._suspect), _known(self._noise_source)
        )
        for status in counts:
            for text in sorted(set(texts[statuses == status]), key=lambda text: text == _SUSPECT):
                members = (statuses == status) & (texts == text)
                prefix = f"{members.sum()} of {statuses.size} {status.name}: " * bool(statuses.ndim)
                figures = self._estimated(members) + self._violated(members)
                figures += self._found(status, members)
                lines.append(prefix + text.format(causes=causes) + figures)
        return "\n".join(lines)

    def _found(self, status: Status, members: np.ndarray) -> str:
        findings, nfev = (
            np.broadcast_to(_known(leaf), members.shape)[members].astype(int)
            for leaf in (self._findings, self.nfev)
        )
        is_global = status == Status.CONVERGED and np.all(findings & Finding.CONVEX)
        has_failed = status in (Status.MAX_EVALS, Status.STALLED)
        is_held_up = np.any(findings & Finding.UNREAD) and (has_failed or np.any(nfev > SLOW))
        return _GLOBAL * bool(is_global) + _UNREAD * bool(is_held_up)

    def _estimated(self, members: np.ndarray) -> str:
        members = members & (_known(self._noise_source) == Source.ESTIMATED)
        if not (members.any() and _is_concrete(self._noise)):
            return ""
        value, grad, _ = np.max(np.asarray(self._noise)[members], axis=0)
        if value == grad == 0:
            return " No noise was found, beyond rounding."
        return (
            f" The estimated errors are {value:.2g} in the value and {grad:.2g} in the subgradient."
        )

    def _violated(self, members: np.ndarray) -> str:
        if not (self.multipliers and _is_concrete(self.violation)):
            return ""
        return f" The largest violation is {np.max(np.asarray(self.violation)[members]):.3g}."

    def _status_counts(self) -> dict[Status, int] | None:
        """None where the status is traced, or was replaced by a `tree_map`."""
        if not _is_concrete(self.status):
            return None
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if codes.dtype.kind not in "iu" or not set(codes.tolist()) <= set(Status):
            return None
        return {Status(code): count for code, count in zip(codes, counts.tolist(), strict=True)}

    def _rows(self) -> dict[str, str]:
        counts = self._status_counts()
        if counts is None:
            status = repr(self.status)
        elif np.ndim(self.status) == 0:
            status = next(iter(counts)).name
        else:
            status = ", ".join(f"{count} {status.name}" for status, count in counts.items())
        rows = {"status": status, "fun": _show(self.fun, 9), "x": _show(self.x, 6)}
        if counts is not None and _is_concrete(self._findings) and np.any(self.is_global):
            rows["is_global"] = _show(self.is_global)
        if self.multipliers:
            rows |= {"violation": _show(self.violation, 3), "multipliers": _show(self.multipliers)}
        extras = {"aux": self.aux, "primal": self.primal}
        rows |= {name: _show(tree) for name, tree in extras.items() if tree is not None}
        if _is_concrete(self._noise) and np.any(self._noise):
            rows["noise"] = f"value {_show(self.noise.value, 2)}, grad {_show(self.noise.grad, 2)}"
        rows["nfev"] = _show(self.nfev)
        if counts is not None and (phases := self.phases):
            rows["phases"] = ", ".join(f"{name} {_show(count)}" for name, count in phases.items())
        rows["nit"] = _show(self.nit)
        rows["certificate"] = _show(self.certificate, 2)
        return rows if counts is None else rows | {"message": self.message}

    def __repr__(self) -> str:
        lines = (f"  {name:<12}{text}" for name, text in self._rows().items())
        body = "\n".join(line.replace("\n", "\n" + " " * 14) for line in lines)
        return f"Solution(\n{body}\n)"

    def _repr_html_(self) -> str:
        left = 'style="text-align:left; white-space:pre-wrap"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._rows().items()
        )
        return f"<table>{rows}</table>"


class _Verbatim(str):
    """Text that prints without quotes inside a container."""

    def __repr__(self) -> str:
        return str(self)


def _is_concrete(leaf: object) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, Array):
        readable = leaf.is_fully_addressable or leaf.is_fully_replicated
        return readable and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, np.ndarray | np.generic)


def _known(leaf: object) -> np.ndarray:
    return np.asarray(leaf if _is_concrete(leaf) else 0)


def _is_single(tree: PyTree) -> bool:
    """Whether some leaf is in float32, or coarser."""
    dtypes = (getattr(leaf, "dtype", np.float64) for leaf in jax.tree.leaves(tree))
    return any(jnp.issubdtype(d, jnp.inexact) and jnp.finfo(d).bits < 64 for d in dtypes)


def _show(tree: PyTree, digits: int = 6) -> str:
    def show_leaf(leaf: object) -> object:
        if not _is_concrete(leaf):
            return leaf
        text = np.array2string(
            np.asarray(leaf),
            separator=", ",
            threshold=12,
            formatter={"float_kind": lambda number: f"{number:.{digits}g}"},
        )
        return _Verbatim(text)

    return repr(jax.tree.map(show_leaf, tree))
