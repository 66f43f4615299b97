"""Two sets of integrals with known values, on the unit cube or under a standard normal.

The second set is of other families than the first, and has more that do not suit the default.
"""

import numpy as np
from scipy import integrate, special, stats
from sklearn.datasets import load_diabetes

from skmc import Integrand, datasets


def quad(f, low, high, **options):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-12, limit=500, **options)[0]


def on_cube(name, f, dim, exact):
    return Integrand(f, [(0, 1)] * dim, name=name, exact=exact)


def under_normal(name, f, dim, exact):
    return Integrand(f, [stats.norm()] * dim, name=name, exact=exact)


def normal_mean(f, **options):
    return quad(lambda t: f(t) * stats.norm.pdf(t), -12, 12, **options)


def squares(x):
    return np.einsum("ij,ij->i", x, x)


def renamed(name, integrand):
    integrand.name = name
    return integrand


def genz(name, make, dim, difficulty, seed, shifted=True):
    slopes, shifts = np.random.default_rng(seed).random((2, dim))
    options = {"coefficients": difficulty * slopes / slopes.sum()}
    return renamed(name, make(dim, **options, **({"shifts": shifts} if shifted else {})))


def bumps(name, centres, widths, masses):
    """Normal bumps with these deviations and masses, of which the cube cuts off a little."""
    centres, dim = np.array(centres), len(centres[0])
    parts = list(zip(centres, *np.broadcast_arrays(widths, masses, centres[:, 0])[:2], strict=True))

    def f(x):
        return sum(
            mass * np.exp(-squares(x - c) / (2 * s * s)) / (2 * np.pi * s * s) ** (dim / 2)
            for c, s, mass in parts
        )

    exact = sum(m * np.prod(special.ndtr((1 - c) / s) - special.ndtr(-c / s)) for c, s, m in parts)
    return on_cube(name, f, dim, exact)


def sphere_area(dim):
    return dim * np.pi ** (dim / 2) / special.gamma(dim / 2 + 1)


def radial(name, profile, dim, reach, **options):
    exact = sphere_area(dim) * quad(lambda r: profile(r) * r ** (dim - 1), 0, reach, **options)
    return on_cube(name, lambda x: profile(np.sqrt(squares(x - 0.5))), dim, exact)


def tilted_ridge():
    deviations = np.geomspace(0.01, 0.06, 8)
    axes = stats.ortho_group.rvs(8, random_state=np.random.default_rng(6))
    law = stats.multivariate_normal(np.full(8, 0.5), axes * deviations**2 @ axes.T)
    return on_cube("tilted_ridge", law.pdf, 8, 1.0)


def asian_option(dim=12):
    """A call at the money on a geometric mean: volatility 0.3, rate 0.05, a quarter of a year."""
    loadings = 0.3 * np.sqrt(0.25 / dim) * (1 - np.arange(dim) / dim)
    drift, spread = (0.05 - 0.045) * 0.25 * (dim + 1) / (2 * dim), np.linalg.norm(loadings)

    def payoff(log_return):
        return 100 * np.exp(-0.05 * 0.25) * np.maximum(np.expm1(drift + log_return), 0)

    exact = normal_mean(lambda t: payoff(spread * t), points=[-drift / spread])
    return under_normal("asian_option", lambda z: payoff(z @ loadings), dim, exact)


def bananas(name, n_pairs, noise, axes=None):
    def f(z):
        y = z if axes is None else z @ axes
        return np.exp(-squares(y[:, 1::2] + 1 - y[:, ::2] ** 2) / (2 * noise**2))

    variance = 1 + noise**2
    pair = normal_mean(
        lambda t: noise * np.exp(-((t * t - 1) ** 2) / (2 * variance)) / variance**0.5
    )
    return under_normal(name, f, 2 * n_pairs, pair**n_pairs)


def diabetes_evidence():
    """A linear model's likelihood over its maximum, on the data of Efron et al. (2004)."""
    features, response = map(stats.zscore, load_diabetes(return_X_y=True))
    best, triangle = np.linalg.lstsq(features, response)[0], np.linalg.qr(features / 0.7, mode="r")
    spread, centre = np.eye(10) + triangle @ triangle.T, triangle @ best
    exact = np.exp(-centre @ np.linalg.solve(spread, centre) / 2) / np.sqrt(np.linalg.det(spread))
    return under_normal(
        "diabetes_evidence", lambda z: np.exp(-squares(z @ triangle.T - centre) / 2), 10, exact
    )


def first_suite():
    narrow = 0.1 / np.sqrt(2)
    scattered = np.random.default_rng(5).uniform(0.15, 0.85, (5, 6))
    return [
        genz("product_peak", datasets.make_product_peak, 10, 50, 1),
        genz("corner_peak", datasets.make_corner_peak, 10, 100, 2, shifted=False),
        genz("kinked_peak", datasets.make_kinked_peak, 10, 30, 3),
        genz("oscillatory", datasets.make_oscillatory, 8, 9, 4),
        renamed("karaivanova_30", datasets.make_exponential_product(30)),
        under_normal(
            "keister", lambda z: np.cos(np.sqrt(squares(z) / 2)), 20, special.hyp1f1(10, 0.5, -0.25)
        ),
        asian_option(),
        on_cube(
            "watson",
            lambda x: 1 / (1 - np.cos(np.pi * x).prod(axis=1)),
            3,
            special.gamma(0.25) ** 4 / (4 * np.pi**3),
        ),
        radial("ball", lambda r: 1.0 * (r < 0.4), 8, 0.4),
        renamed("beta_spike", datasets.make_peak_on_pedestal()),
        bumps("double_gaussian", [[1 / 3] * 9, [2 / 3] * 9], narrow, 0.5),
        bumps("scattered_bumps", scattered, narrow / 2, 0.2),
        tilted_ridge(),
        radial("shell", lambda r: np.exp(-5000 * (r - 0.3) ** 2), 5, 0.45, points=[0.3]),
        bananas("banana", 3, 0.1),
        diabetes_evidence(),
    ]


def funnel(dim=6):
    """The first coordinate sets the width of the likelihood of the others."""

    def f(z):
        width = 0.2 * np.exp(z[:, 0] / 2)
        return np.exp(-squares(z[:, 1:]) / (2 * width**2)) / width ** (dim - 1)

    exact = normal_mean(lambda t: (1 + 0.04 * np.exp(t)) ** (-(dim - 1) / 2))
    return under_normal("funnel", f, dim, exact)


def poisson_counts(axes):
    """The skewed likelihood of counts whose log rates are rotated coordinates."""
    counts = np.arange(len(axes)) ** 2 % 23

    def terms(t, y):
        return np.exp(y * 1.5 * t - np.exp(1.5 * t) - special.gammaln(y + 1))

    exact = np.prod([normal_mean(lambda t, y=y: terms(t, y), points=[0, 1, 2]) for y in counts])
    return under_normal(
        "poisson_counts", lambda z: terms(z @ axes, counts).prod(1), len(axes), exact
    )


def resonance(width=0.02):
    """A Breit-Wigner ridge across the diagonal of the cube."""

    def shape(total):
        return width / ((total - 1.6) ** 2 + width**2)

    exact = quad(lambda t: shape(t) * stats.irwinhall.pdf(t, 4), 0, 4, points=[1, 1.6, 2, 3])
    return on_cube("resonance", lambda x: shape(x.sum(axis=1)), 4, exact)


def heavy_tails(axes, df=4):
    """A tilted t density on all of space, mapped into the cube."""
    dim = len(axes)
    law = stats.multivariate_t(np.ones(dim), axes * np.geomspace(0.01, 1, dim) @ axes.T, df=df)

    def f(u):
        x = np.tan(np.pi * (u - 0.5))
        return law.pdf(x) * np.prod(np.pi * (1 + x * x), axis=1)

    return on_cube("heavy_tails", f, dim, 1.0)


def torus(major=0.28, minor=0.02):
    def f(x):
        rho = np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5)
        return np.exp(-((rho - major) ** 2 + (x[:, 2] - 0.5) ** 2) / (2 * minor**2))

    return on_cube("torus", f, 3, 4 * np.pi**2 * major * minor**2)


def second_suite():
    rng = np.random.default_rng(2024)
    axes = {dim: stats.ortho_group.rvs(dim, random_state=rng) for dim in (4, 5, 10)}
    centres, wave = rng.uniform(0.2, 0.8, (3, 5)), rng.normal(size=6)
    orders, damping = np.arange(1.0, 1e5), np.arange(12) / 2
    return [
        genz("gaussian_peak", datasets.make_gaussian_peak, 6, 15, 11),
        genz("discontinuous", datasets.make_discontinuous, 6, 8, 12),
        on_cube(
            "logarithm",
            lambda x: np.log1p(x.prod(axis=1)),
            3,
            np.sum(((-1) ** (orders + 1) / (orders * (orders + 1) ** 3))[::-1]),
        ),
        on_cube(
            "g_function", lambda x: ((abs(4 * x - 2) + damping) / (1 + damping)).prod(1), 12, 1.0
        ),
        on_cube(
            "inverse_distance",
            lambda x: squares(x) ** -0.5,
            4,
            quad(lambda t: (special.erf(t) / t) ** 4, 0, np.inf) * np.pi**1.5 / 8,
        ),
        on_cube("simplex", lambda x: 1.0 * (x.sum(axis=1) < 1), 6, 1 / 720),
        resonance(),
        bumps("plane_peaks", [[0.3, 0.6], [0.75, 0.2]], [0.01, 0.04], [0.4, 0.6]),
        bumps("unequal_bumps", centres, [0.1, 0.05, 0.03], [0.2, 0.3, 0.5]),
        torus(),
        heavy_tails(axes[5]),
        funnel(),
        bananas("turned_banana", 2, 0.2, axes[4]),
        poisson_counts(axes[10]),
        under_normal(
            "maximum",
            lambda z: z.max(axis=1),
            10,
            normal_mean(lambda t: 10 * t * special.ndtr(t) ** 9),
        ),
        under_normal("orthant", lambda z: 1.0 * (z[:, 1:] > z[:, :1]).all(axis=1), 9, 1 / 9),
        under_normal(
            "wave_packet",
            lambda z: np.cos(z @ wave) * np.exp(-2 * squares(z)),
            6,
            np.exp(-wave @ wave / 10) / 125,
        ),
        under_normal("lognormal_100", lambda z: np.exp(0.15 * z.sum(axis=1)), 100, np.exp(1.125)),
    ]
