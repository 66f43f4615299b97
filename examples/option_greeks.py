"""The price and the Greeks of an Asian call far out of the money, from one fitted proposal.

`predict` prices the bumped contracts on common points, so their differences are far more precise
than the prices. The geometric average has a closed form, which checks the method.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import skmc

N_DATES, STRIKE, RATE = 12, 140.0, 0.03
TIMES = np.arange(1, N_DATES + 1) / N_DATES
D_SPOT, D_VOLATILITY = 1.0, 0.002
MARKETS = [
    (100, 0.2),
    (100 + D_SPOT, 0.2),
    (100 - D_SPOT, 0.2),
    (100, 0.2 + D_VOLATILITY),
    (100, 0.2 - D_VOLATILITY),
]


def payoff(z, spot, volatility, geometric):
    logs = (RATE - volatility**2 / 2) * TIMES + volatility * np.cumsum(z, axis=1) / np.sqrt(N_DATES)
    average = np.exp(logs.mean(axis=1)) if geometric else np.exp(logs).mean(axis=1)
    return np.exp(-RATE) * np.maximum(spot * average - STRIKE, 0)


def closed_form(spot, volatility):
    mean = np.log(spot) + (RATE - volatility**2 / 2) * TIMES.mean()
    spread = volatility * np.sqrt(np.minimum.outer(TIMES, TIMES).mean())
    reach = (mean - np.log(STRIKE)) / spread
    forward = np.exp(mean + spread**2 / 2)
    return np.exp(-RATE) * (
        forward * stats.norm.cdf(reach + spread) - STRIKE * stats.norm.cdf(reach)
    )


def greeks(price, up, down, wilder, calmer):
    return {
        "price": price,
        "delta": (up - down) / (2 * D_SPOT),
        "gamma": (up - 2 * price + down) / D_SPOT**2,
        "vega": (wilder - calmer) / (2 * D_VOLATILITY),
    }


def contracts(geometric):
    return [partial(payoff, spot=s, volatility=v, geometric=geometric) for s, v in MARKETS]


# A mixture with a defensive part also covers where only the bumped contracts pay.
method = skmc.AdaptiveImportanceSampling(n_adapt=2**16, random_state=0)
method.fit(contracts(geometric=False)[0], [stats.norm()] * N_DATES)

table = {"geometric, exact": greeks(*(closed_form(*market) for market in MARKETS))}
for name in ("geometric", "arithmetic"):
    calls = [method.predict(contracts(name == "geometric"), 2**15) for _ in range(8)]
    repeats = pd.DataFrame(greeks(*prices) for prices in calls)
    table[name], table[f"{name}, error"] = repeats.mean(), repeats.sem()
print(pd.DataFrame(table).T.to_string(float_format="%.6f"))
