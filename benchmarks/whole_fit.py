"""The time and revenue of a whole `fit`, beside tuned LightGBM and CatBoost.

`python -m benchmarks.whole_fit [labels] [numbers] [SIZE ...]`, on the simulated ad market with two labels, and on lots
with ten numbers. Each time covers tuning, the last fit, and pricing 200,000 rows.
"""

import sys
import warnings

import numpy as np
import polars as pl

import reserve_torch as rt
from benchmarks import peers
from benchmarks.revenue import share
from benchmarks.timing import median_seconds, print_table
from reserve_torch.simulation import AdMarket

PRICED_ROWS = 200_000
LEVELS = {"slot": 200, "country": 50, "channel": 12, "device": 4}
SIZES = {"labels": (50_000, 500_000), "numbers": (5000, 10_000, 20_000, 50_000)}


def labels(auctions):
    log = AdMarket(auctions=auctions).log().sample(fraction=1, shuffle=True, seed=0)
    return log.select("slot", "device", "top_bid", "second_bid")


def numbers(auctions):
    """Seven of the ten numbers matter: through bends, a product, and the size of the noise."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10, auctions))
    centre = 0.5 * np.tanh(x[0]) + 0.3 * x[1] + 0.25 * x[2] * x[3] + 0.2 * np.abs(x[4]) + 0.1 * x[5]
    top = np.exp(rng.normal(centre, np.where(x[6] > 0, 0.4, 0.3)))
    features = {f"x{number}": values for number, values in enumerate(x)}
    return pl.DataFrame(features | {"top_bid": top, "second_bid": top * rng.beta(2, 3, auctions)})


def numbers_and_labels(auctions):
    """`numbers`, and four labels with a few common values each. Every value scales the bids by a factor of its own."""
    rng = np.random.default_rng(1)
    log = numbers(auctions)
    for name, count in LEVELS.items():
        factors = rng.lognormal(0, 0.25, count)
        codes = (count * rng.random(auctions) ** 2).astype(int)
        values = pl.Series(name, [f"{name}-{code}" for code in range(count)])
        log = log.with_columns(values.gather(codes), pl.col("top_bid", "second_bid") * factors[codes])
    return log


def columns_of(log):
    return {"top_bid": "top_bid", "second_bid": "second_bid", "features": log.drop("top_bid", "second_bid").columns}


def ours(train, test, columns):
    return rt.fit(train, **columns).predict(test)


def row(draw, size):
    log = draw(size + PRICED_ROWS)
    train, test = log[:size], log[size:]
    columns = columns_of(log)
    methods = (ours, peers.lightgbm, peers.catboost)
    shares = {}

    def timed(method):
        method(train[:500], test[:10], columns)
        return lambda: shares.update({method: share(method(train, test, columns), test)})

    seconds = median_seconds(*map(timed, methods), rounds=3 if size < 100_000 else 1, warm_up=False)
    cells = [f"{time:.1f} s, {shares[method]:.2f}%" for method, time in zip(methods, seconds, strict=True)]
    return [draw.__name__, f"{size:,}", *cells]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    asked_sizes = [int(word) for word in sys.argv[1:] if word.isdigit()]
    draws = [draw for draw in (labels, numbers) if draw.__name__ in sys.argv] or [labels, numbers]
    rows = (row(draw, size) for draw in draws for size in asked_sizes or SIZES[draw.__name__])
    print_table(["features", "auctions", "reserve-torch", "LightGBM", "CatBoost"], rows)
