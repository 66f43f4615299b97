"""Integrals of the kinds that break integrators, each with its right answer."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from skmc import Event, Integrand

INF = np.inf
LINE, UNIT = (-INF, INF), (0, 1)


@dataclass(frozen=True)
class Hard:
    """An integral, its value or log value, and the relative error that the default must reach.

    With ``precision=None`` the default may flag it; with no value, every method must.
    ``easy`` ones must come out right and reliable from every method.
    """

    integrand: Integrand
    value: object = None
    log_value: float | None = None
    precision: float | None = 0.01
    n: int = 2**15
    easy: bool = False


def log_normal(x, mean, deviation):
    return (-0.5 * ((x - mean) / deviation) ** 2 - np.log(deviation * np.sqrt(2 * np.pi))).sum(1)


def normal(x, mean, deviation):
    return np.exp(log_normal(x, mean, deviation))


def radius(x):
    return np.linalg.norm(x - 0.5, axis=1)


def with_histogram(x):
    g, out = normal(x, 0.5, 0.1), np.zeros((len(x), 201))
    out[:, 0] = out[np.arange(len(x)), 1 + (200 * x[:, 0]).astype(int)] = g
    return out


def ball(outside):
    f = Integrand(lambda x: np.where(radius(x) < 0.1, 0.0, outside), [UNIT] * 5, log=True)
    return Hard(f, log_value=np.log(8 * np.pi**2 / 15 * 1e-5), precision=None, n=2**16)


def shifted(shift):
    f = Integrand(lambda x: log_normal(x, 0, 1) + shift, [stats.uniform(-5, 10)] * 2, log=True)
    return Hard(f, log_value=shift + 2 * np.log(special.erf(5 / np.sqrt(2)) / 10))


def far_datum(datum):
    f = Integrand(lambda x: log_normal(x, datum, 0.1), stats.norm(), log=True)
    return Hard(f, log_value=stats.norm.logpdf(12, scale=np.sqrt(1.01)))


def first(x):
    return x[:, 0]


def ones(x):
    return np.ones(len(x))


FAR = ((40, -15), 0.2)
WAVES = np.linspace(0.01, 10, 100_000)

HARD = {
    "far_peak_log": Hard(Integrand(log_normal, [LINE] * 2, args=FAR, log=True), 1.0),
    "far_peak": Hard(Integrand(normal, [LINE] * 2, args=FAR), 1.0, precision=None),
    "far_peak_hinted": Hard(Integrand(normal, [LINE] * 2, args=FAR, peaks=[FAR[0]]), 1.0),
    "needle": Hard(Integrand(normal, [UNIT] * 4, args=(0.37, 1e-3)), 1.0, precision=None, n=10**4),
    "thirty_dimensions": Hard(
        Integrand(log_normal, [stats.uniform(-10, 20)] * 30, args=(0, 1), log=True),
        log_value=-30 * np.log(20),
        n=2**17,
    ),
    "ball_in_minus_1e300": ball(-1e300),
    "ball_in_minus_inf": ball(-INF),
    "thin_step": Hard(Integrand(lambda x: np.where(x[:, 0] < 0.003, 1, 3), [UNIT] * 2), 2.994),
    "reciprocal": Hard(Integrand(lambda x: 1 / x[:, 0], UNIT)),
    "one_on_the_line": Hard(Integrand(ones, LINE)),
    "cauchy": Hard(Integrand(lambda x: 1 / (1 + x[:, 0] ** 2), LINE), np.pi),
    "power_singularity": Hard(Integrand(lambda x: x[:, 0] ** -0.7, UNIT), 10 / 3),
    "constant_box": Hard(Integrand(ones, [(-7.3, 7.3)] * 5), 14.6**5, easy=True),
    "disc_plateau": Hard(
        Integrand(lambda x: np.where(radius(x) < 0.3, np.log(5), 0), [UNIT] * 2, log=True),
        1 + 4 * np.pi * 0.09,
        easy=True,
    ),
    "square": Hard(Integrand(lambda x: x[:, 0] ** 2, (0, 3)), 9.0, easy=True),
    "razor_ridge": Hard(
        Integrand(
            lambda x: -(((x[:, 0] - x[:, 1]) / 1e-7) ** 2) / 2 - x[:, 1] ** 2 / 2,
            [(-10, 10)] * 2,
            log=True,
        ),
        2e-7 * np.pi,
        precision=None,
    ),
    "certain_event": Hard(Event(lambda x: -x[:, 0], stats.norm(), -100), 1.0, easy=True),
    "even_event": Hard(Event(first, stats.norm(), 0), 0.5, easy=True),
    "impossible_event": Hard(Event(lambda x: -(x[:, 0] ** 2), stats.norm(), 1)),
    "mixed_scales": Hard(
        Integrand(lambda x: x[:, [0, 1, 0, 0]] * [1, 1e200, 0, 1e-200], [UNIT] * 2),
        np.array([0.5, 5e199, 0, 5e-201]),
        easy=True,
    ),
    "unshifted": shifted(0.0),
    "shifted_up": shifted(1e8),
    "shifted_down": shifted(-1e8),
    "five_hundred_dimensions": Hard(
        Integrand(lambda x: np.prod(1 + (x - 0.5) / np.arange(1, 501), axis=1), [UNIT] * 500),
        1.0,
        n=2**12,
    ),
    "huge_volume": Hard(
        Integrand(lambda x: np.zeros(len(x)), [(0, 10)] * 400, log=True),
        log_value=400 * np.log(10),
        n=2**12,
    ),
    "datum_far_above": far_datum(12),
    "datum_far_below": far_datum(-12),
    "log_singularity": Hard(
        Integrand(lambda x: np.log(x[:, 0]) * x[:, 0] ** -0.25, [UNIT] * 2), -16 / 9
    ),
    "infinite_corners": Hard(
        Integrand(lambda x: 1 / (1 - np.cos(x).prod(axis=1)), [(0, np.pi)] * 3),
        special.gamma(0.25) ** 4 / 4,
    ),
    "inf_times_zero": Hard(
        Integrand(lambda x: np.exp(x[:, 0]) * np.exp(-(x[:, 0] ** 2)), LINE),
        np.sqrt(np.pi) * np.exp(0.25),
    ),
    "reversed_limits": Hard(Integrand(first, [(2, 0), UNIT]), -2.0, easy=True),
    "empty_domain": Hard(Integrand(first, [(1, 1)]), 0.0, easy=True),
    "triangle": Hard(Integrand(ones, [UNIT, (0, first)]), 0.5, easy=True),
    "complex": Hard(
        Integrand(lambda x: np.exp(1j * x.sum(axis=1)), [UNIT] * 2),
        -((np.exp(1j) - 1) ** 2),
        easy=True,
    ),
}
