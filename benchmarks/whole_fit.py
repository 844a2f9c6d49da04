"""The time and revenue of a whole `fit`, beside tuned LightGBM and CatBoost.

`python -m benchmarks.whole_fit [SIZE ...]`, on the simulated ad market with two labels.
Each time covers tuning, the last fit, and pricing 200,000 rows.
"""

import sys
import warnings

import reserve_torch as rt
from benchmarks import peers
from benchmarks.revenue import share
from benchmarks.timing import median_seconds, print_table
from reserve_torch.simulation import AdMarket

COLUMNS = {"top_bid": "top_bid", "second_bid": "second_bid", "features": ["slot", "device"]}


def ours(train, test, columns):
    return rt.fit(train, **columns).predict(test)


def row(size):
    log = AdMarket(auctions=size + 200_000).log().sample(fraction=1, shuffle=True, seed=0)
    train, test, shares = log[:size], log[size:], {}
    methods = (ours, peers.lightgbm, peers.catboost)
    for method in methods:
        method(train[:500], test[:10], COLUMNS)
    calls = [lambda one=one: shares.update({one: share(one(train, test, COLUMNS), test)}) for one in methods]
    seconds = median_seconds(*calls, rounds=3 if size < 100_000 else 1, warm_up=False)
    return [f"{size:,}", *(f"{time:.1f} s, {shares[one]:.2f}%" for one, time in zip(methods, seconds, strict=True))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    sizes = map(int, sys.argv[1:] or (50_000, 500_000, 5_000_000))
    print_table(["auctions", "reserve-torch", "LightGBM", "CatBoost"], map(row, sizes))
