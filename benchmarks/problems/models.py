"""Losses of the size and shape that JAX users bring, with their optima."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array
from sklearn import datasets, preprocessing

TV_WEIGHT = 0.1
LASSO_WEIGHT = 0.03
TREND_WEIGHT = 20.0
SVM_DECAY = 0.01

_computed_optima: dict[str, float] = {}


class Problem(NamedTuple):
    """Minimise `fun(x, *args)`. `model` is the same loss in CVXPY's terms, if it is convex."""

    name: str
    fun: Callable[..., Array]
    x0: Any
    args: tuple[np.ndarray, ...] = ()
    model: Callable[..., cp.Expression] | None = None
    recorded: float | None = None

    @property
    def best(self) -> float:
        """The recorded optimum, or else Clarabel's, which is computed once for each name."""
        if self.recorded is not None:
            return self.recorded
        if self.name not in _computed_optima:
            conic, x = self.cvxpy()
            # A few of the problems cannot be taken further in float64.
            conic.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
            if conic.status != cp.OPTIMAL:
                raise RuntimeError(f"Clarabel ended {conic.status} on {self.name}.")
            _computed_optima[self.name] = self.value(x.value)
        return _computed_optima[self.name]

    def inputs(self, dtype: Any = np.float64) -> tuple[Any, tuple[Array, ...]]:
        """`x0` and `args` as JAX arrays of this precision."""
        return _cast((self.x0, self.args), dtype)

    def value(self, x: Any) -> float:
        """The loss in float64, whatever the precision of `x` and JAX's setting."""
        with jax.enable_x64(True):
            x, args = _cast((x, self.args), np.float64)
            return float(self.fun(x, *args))

    def gap(self, x: Any) -> float:
        return (self.value(x) - self.best) / (1 + abs(self.best))

    def target(self, gap: float) -> float:
        return self.best + gap * (1 + abs(self.best))

    def cvxpy(self) -> tuple[cp.Problem, cp.Variable]:
        if self.model is None:
            raise ValueError(f"{self.name} is not convex, so it has no CVXPY model.")
        x = cp.Variable(self.x0.shape, complex=np.iscomplexobj(self.x0))
        return cp.Problem(cp.Minimize(self.model(x, *self.args))), x


def _cast(tree: Any, dtype: Any) -> Any:
    dtypes = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtypes.get(leaf.dtype.kind)), tree)


def grey_photo(name: str) -> np.ndarray:
    return datasets.load_sample_image(name).mean(2) / 255


def total_variation(xp: Any, image: Any) -> Any:
    """Anisotropic total variation. Here and below, `xp` is `jax.numpy` or `cvxpy`."""
    return xp.sum(xp.abs(image[1:] - image[:-1])) + xp.sum(xp.abs(image[:, 1:] - image[:, :-1]))


def _lasso(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
    return xp.sum((rows @ x - targets) ** 2) / 2 + LASSO_WEIGHT * xp.sum(xp.abs(x))


def _deviations(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
    return xp.sum(xp.abs(rows @ x - targets)) / len(rows)


def _denoising(xp: Any, image: Any, noisy: Any) -> Any:
    return xp.sum((image - noisy) ** 2) / 2 + TV_WEIGHT * total_variation(xp, image)


def _multiclass(xp: Any, weights: Any, rows: Any, one_hot: Any) -> Any:
    worst = xp.sum(xp.max(rows @ weights + 1 - one_hot, axis=1))
    right = xp.sum(xp.multiply(rows @ weights, one_hot))
    return (worst - right) / len(rows) + SVM_DECAY / 2 * xp.sum(weights**2)


def _trend(xp: Any, x: Any, series: Any) -> Any:
    return xp.sum((x - series) ** 2) / 2 + TREND_WEIGHT * xp.sum(xp.abs(xp.diff(x, 2)))


def _chebyshev(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
    return xp.max(xp.abs(rows @ x - targets))


def _from_zero(
    name: str,
    loss: Callable[..., Any],
    shape: int | tuple[int, ...],
    args: tuple[np.ndarray, ...],
    recorded: float | None = None,
) -> Problem:
    fun, model = functools.partial(loss, jnp), functools.partial(loss, cp)
    return Problem(name, fun, np.zeros(shape), args, model, recorded)


def coupled() -> list[Problem]:
    """Six convex losses in which hundreds of kinks tie the variables together."""
    rng = np.random.default_rng(5)  # the recorded optima depend on the order of the draws
    wide = rng.normal(size=(300, 1000)) / 300**0.5
    sparse = np.append(rng.normal(size=30), np.zeros(970))
    lasso = wide, wide @ sparse + 0.02 * rng.normal(size=300)
    tall = rng.normal(size=(1200, 400))
    lad = tall, tall @ rng.normal(size=400) + rng.standard_t(2, size=1200)
    noisy = grey_photo("china.jpg")[100:228:2, 200:328:2] + 0.1 * rng.normal(size=(64, 64))
    pixels, labels = datasets.load_digits(return_X_y=True)
    digits = pixels[:900] / 16, np.eye(10)[labels[:900]]
    series = np.cumsum(np.repeat(rng.normal(size=10), 50)) / 20 + 0.3 * rng.normal(size=500)
    minimax = rng.normal(size=(900, 300)), rng.normal(size=900)
    return [
        _from_zero("lasso_1000", _lasso, 1000, lasso, 0.79326753741),
        _from_zero("lad_400", _deviations, 400, lad, 1.1984237056),
        _from_zero("tv_4096", _denoising, (64, 64), (noisy,), 61.609987679),
        _from_zero("svm_640", _multiclass, (64, 10), digits, 0.22263718637),
        _from_zero("trend_500", _trend, 500, (series,), 28.159450159),
        _from_zero("chebyshev_300", _chebyshev, 300, minimax, 1.4111107516),
    ]


def _valley(x: Array, steepness: Array) -> Array:
    return (1 - x[0]) ** 2 + steepness * jnp.abs(x[1] - x[0] ** 2)


def _chebyshev_rosenbrock(x: Array) -> Array:
    return (x[0] - 1) ** 2 / 4 + jnp.abs(x[1:] - 2 * x[:-1] ** 2 + 1).sum()


def _hs78(x: Array) -> Array:
    sphere, products, cubes = x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1
    return jnp.prod(x) + 10 * (jnp.abs(sphere) + jnp.abs(products) + jnp.abs(cubes))


def curved() -> list[Problem]:
    """Five small nonconvex losses whose minima lie along steep, curved kinks."""
    valleys = [
        Problem(f"valley_{k}", _valley, np.array([-1.2, 1]), (np.array(float(k)),), recorded=0.0)
        for k in (100, 10_000)
    ]
    chains = [
        Problem(f"chebyshev_rosenbrock_{len(x0)}", _chebyshev_rosenbrock, x0, recorded=0.0)
        for x0 in (np.array([-1.0, 1, 1]), np.array([-1.0, 1, 1, 1]))
    ]
    hs78 = Problem("hs78", _hs78, np.array([-2, 1.5, 2, -1, -1]), recorded=-2.9197004)
    return [*valleys, *chains, hs78]


def shrunk_photo(name: str, side: int) -> np.ndarray:
    """The middle square of a photo, by nearest neighbours, which keep its edges sharp."""
    photo = grey_photo(name)
    height, width = photo.shape
    index = np.linspace(0, height - 1, side).round().astype(int)
    return photo[np.ix_(index, index + (width - height) // 2)]


def denoising(side: int) -> Problem:
    """The loss of `tv_4096` on a larger picture. Clarabel is slow to give `best` for a big one."""
    noisy = shrunk_photo("china.jpg", side) + 0.1 * np.random.default_rng(0).normal(
        size=(side, side)
    )
    return _from_zero(f"denoising_{side}", _denoising, (side, side), (noisy,))


def _network_loss(layers: list[dict[str, Array]], inputs: Array, targets: Array) -> Array:
    *hidden, last = layers
    for layer in hidden:
        inputs = jax.nn.relu(inputs @ layer["w"] + layer["b"])
    return jnp.mean(jnp.abs((inputs @ last["w"] + last["b"])[:, 0] - targets))


def network(seed: int) -> Problem:
    """An L1 fit of a ReLU network with 385 weights. Its optimum is unknown: compare `value`s."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(512, 5))
    a, b, c, d, e = inputs.T
    targets = np.sin(2 * a) + b * c / 2 + np.abs(d) - e / 2 + 0.1 * rng.standard_t(3, size=512)
    layers = [
        {"w": rng.normal(size=shape) * np.sqrt(2 / shape[0]), "b": np.zeros(shape[1])}
        for shape in ((5, 16), (16, 16), (16, 1))
    ]
    return Problem(f"network_{seed}", _network_loss, layers, (inputs, targets))


def regression_data(rng: np.random.Generator, count: int, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rows whose neighbouring columns are correlated, and targets with heavy-tailed errors."""
    draws = rng.normal(size=(count, len(x) + 1))
    rows = 0.9 * draws[:, 1:] + 0.45 * draws[:, :-1]
    return rows, rows @ x + 0.5 * rng.standard_t(3, size=count)


def sparse_vector(rng: np.random.Generator, n: int, share: float) -> np.ndarray:
    return rng.normal(size=n) * (rng.random(n) < share)


def _isotropic(rng: np.random.Generator) -> Problem:
    def fun(image: Array, noisy: Array) -> Array:
        slopes = jnp.stack([jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]])
        return 0.5 * jnp.sum((image - noisy) ** 2) + 0.12 * jnp.linalg.norm(slopes, axis=0).sum()

    def model(image: cp.Variable, noisy: np.ndarray) -> cp.Expression:
        return 0.5 * cp.sum_squares(image - noisy) + 0.12 * cp.tv(image)

    noisy = shrunk_photo("flower.jpg", 70) + 0.1 * rng.normal(size=(70, 70))
    return Problem("isotropic_tv_4900", fun, noisy, (noisy,), model)


def _deblurring(rng: np.random.Generator) -> Problem:
    def fun(image: Array, seen: Array, taps: Array) -> Array:
        blurred = jax.scipy.signal.convolve2d(image, jnp.outer(taps, taps), mode="same")
        return 0.5 * jnp.sum(jnp.square(blurred - seen)) + 0.005 * total_variation(jnp, image)

    def model(image: cp.Variable, seen: np.ndarray, _: np.ndarray) -> cp.Expression:
        return 0.5 * cp.sum_squares(blur @ image @ blur.T - seen) + 0.005 * total_variation(
            cp, image
        )

    taps = np.array([1, 4, 6, 4, 1]) / 16
    blur = scipy.sparse.diags_array(list(taps), offsets=range(-2, 3), shape=(40, 40))
    seen = blur @ shrunk_photo("china.jpg", 40) @ blur.T + 0.02 * rng.normal(size=(40, 40))
    return Problem("deblurring_1600", fun, seen, (seen, taps), model)


def _inpainting(rng: np.random.Generator) -> Problem:
    def fun(image: Array, seen: Array, known: Array) -> Array:
        misfit = jnp.where(known, image - seen, 0.0)
        return jnp.sum(misfit**2) + 0.05 * sum(abs(jnp.diff(image, axis=a)).sum() for a in (0, 1))

    def model(image: cp.Variable, seen: np.ndarray, known: np.ndarray) -> cp.Expression:
        return cp.sum_squares((image - seen)[known]) + 0.05 * total_variation(cp, image)

    known = rng.random((50, 50)) < 0.4
    seen = known * shrunk_photo("flower.jpg", 50)
    return Problem("inpainting_2500", fun, seen, (seen, known), model)


def _group_lasso(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, targets: Array) -> Array:
        penalty = jax.vmap(jnp.linalg.norm)(x.reshape(-1, 5)).sum()
        return optax.losses.l2_loss(rows @ x, targets).mean() + 0.3 * penalty

    def model(x: cp.Variable, rows: np.ndarray, targets: np.ndarray) -> cp.Expression:
        penalty = cp.sum(cp.norm(cp.reshape(x, (120, 5), order="C"), axis=1))
        return cp.sum_squares(rows @ x - targets) / (2 * len(rows)) + 0.3 * penalty

    truth = rng.normal(size=600) * np.repeat(rng.random(120) < 0.1, 5)
    return Problem("group_lasso_600", fun, np.zeros(600), regression_data(rng, 200, truth), model)


def _fused_lasso(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, targets: Array) -> Array:
        penalty = 0.05 * jnp.linalg.norm(x, 1) + 0.5 * jnp.linalg.norm(jnp.diff(x), 1)
        return jnp.mean((rows @ x - targets) ** 2) + penalty

    def model(x: cp.Variable, rows: np.ndarray, targets: np.ndarray) -> cp.Expression:
        return cp.sum_squares(rows @ x - targets) / len(rows) + 0.05 * cp.norm1(x) + 0.5 * cp.tv(x)

    data = regression_data(rng, 150, np.repeat(sparse_vector(rng, 20, 0.4), 25))
    return Problem("fused_lasso_500", fun, np.zeros(500), data, model)


def _quantile(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, targets: Array) -> Array:
        errors = targets - (rows @ x[1:] + x[0])
        return jnp.mean(jnp.where(errors >= 0, 0.8 * errors, (0.8 - 1) * errors))

    def model(x: cp.Variable, rows: np.ndarray, targets: np.ndarray) -> cp.Expression:
        errors = targets - (rows @ x[1:] + x[0])
        return cp.sum(cp.pos(errors) - 0.2 * errors) / len(rows)

    data = regression_data(rng, 1000, rng.normal(size=199))
    return Problem("quantile_200", fun, np.zeros(200), data, model)


def _hinge(_: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, signs: Array) -> Array:
        return optax.losses.hinge_loss(rows @ x[1:] + x[0], signs).sum() + 0.5 * x[1:] @ x[1:]

    def model(x: cp.Variable, rows: np.ndarray, signs: np.ndarray) -> cp.Expression:
        margins = cp.multiply(signs, rows @ x[1:] + x[0])
        return cp.sum(cp.pos(1 - margins)) + 0.5 * cp.sum_squares(x[1:])

    features, labels = datasets.load_breast_cancer(return_X_y=True)
    # Left in their own units, the columns range in size from 1e-5 to 1e5.
    rows = preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(features[:, :18])
    return Problem("raw_hinge_190", fun, np.zeros(190), (rows, 2.0 * labels - 1), model)


def _square_root_lasso(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, targets: Array) -> Array:
        return jnp.sqrt(jnp.mean((rows @ x - targets) ** 2)) + 0.12 * jnp.abs(x).sum()

    def model(x: cp.Variable, rows: np.ndarray, targets: np.ndarray) -> cp.Expression:
        return cp.norm(rows @ x - targets) / np.sqrt(len(rows)) + 0.12 * cp.norm1(x)

    data = regression_data(rng, 200, sparse_vector(rng, 800, 0.02))
    return Problem("sqrt_lasso_800", fun, np.zeros(800), data, model)


def _logistic(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, labels: Array) -> Array:
        entropies = optax.losses.sigmoid_binary_cross_entropy(rows @ x, labels)
        return entropies.mean() + 0.01 * jnp.abs(x).sum()

    def model(x: cp.Variable, rows: np.ndarray, labels: np.ndarray) -> cp.Expression:
        entropies = cp.logistic(cp.multiply(1 - 2 * labels, rows @ x))
        return cp.sum(entropies) / len(rows) + 0.01 * cp.norm1(x)

    rows, scores = regression_data(rng, 400, sparse_vector(rng, 300, 0.1))
    return Problem("l1_logistic_300", fun, np.zeros(300), (rows, 1.0 * (scores > 0)), model)


def _facilities(rng: np.random.Generator) -> Problem:
    def fun(places: Array, sites: Array, links: Array, traffic: Array) -> Array:
        points = jnp.concatenate([places, sites])
        offsets = points[links[0]] - points[links[1]]
        return traffic @ jnp.sqrt(jnp.sum(offsets**2, axis=-1))

    def model(
        places: cp.Variable, sites: np.ndarray, links: np.ndarray, traffic: np.ndarray
    ) -> cp.Expression:
        points = cp.vstack([places, sites])
        return traffic @ cp.norm(points[links[0]] - points[links[1]], axis=1)

    # Each of 150 facilities serves four of 200 fixed sites, and trades with one other facility.
    own = np.arange(150)
    ends = np.append(rng.integers(150, 350, size=600), (own + rng.integers(1, 150, size=150)) % 150)
    data = rng.uniform(0, 100, (200, 2)), np.stack([np.tile(own, 5), ends]), rng.gamma(2, size=750)
    return Problem("facilities_300", fun, rng.uniform(0, 100, (150, 2)), data, model)


def _worst_errors(rng: np.random.Generator) -> Problem:
    def fun(x: Array, rows: Array, targets: Array) -> Array:
        return jax.lax.top_k(jnp.abs(rows @ x - targets), 80)[0].mean()

    def model(x: cp.Variable, rows: np.ndarray, targets: np.ndarray) -> cp.Expression:
        return cp.sum_largest(cp.abs(rows @ x - targets), 80) / 80

    data = regression_data(rng, 800, rng.normal(size=150))
    return Problem("top_k_150", fun, np.zeros(150), data, model)


def _complex_fit(rng: np.random.Generator) -> Problem:
    def draw(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    rows = draw(300, 100)
    targets = rows @ draw(100) + draw(300) * np.where(rng.random(300) < 0.1, 20, 0.3)
    problem = _from_zero("complex_l1_200", _deviations, 100, (rows, targets))
    return problem._replace(x0=np.zeros(100, complex))


def unseen() -> list[Problem]:
    """Convex losses kept out of the tuning. Each name ends in its count of real variables."""
    makers = (
        _isotropic,
        _deblurring,
        _inpainting,
        _group_lasso,
        _fused_lasso,
        _quantile,
        _hinge,
        _square_root_lasso,
        _logistic,
        _facilities,
        _worst_errors,
        _complex_fit,
    )
    return [make(np.random.default_rng(seed)) for seed, make in enumerate(makers)]
