"""How often the verdict is `gain`, with and without a true one: `python -m benchmarks.verdicts [LOGS]`.

In every market most auctions have a top bid of 1 + g over a second of 1, and one in twenty has two bids of 1. A
reserve of 1 + g gains a little often and loses a whole sale rarely, and g sets the true gain. The reserve is forced
on the model, so that selection cannot hide a false claim. First price has two random floors instead.
"""

import sys
import warnings
from multiprocessing import get_context

import numpy as np
import torch

import reserve_torch as rt
from benchmarks.timing import print_table

GAINS, SIZES = (0.0, 0.02, 0.05, 0.2), (300, 3000)
KINDS = ("second_price", "lazy", "eager", "gsp", "first_price")


def says_gain(kind, size, gain, seed):
    warnings.simplefilter("ignore", rt.ReserveWarning)
    torch.set_num_threads(1)
    rng = np.random.default_rng([seed, size])
    is_high, keys = rng.random(size) < 0.95, {"features": [], "model": "constant", "test": 0.5}
    # Over the logged floors, of which half are the better one, a gain takes twice the difference.
    price = ((1 + gain) / (1 - gain) if kind == "first_price" else 1 + gain) / 0.95
    if kind == "first_price":
        floor = price * rng.integers(2, size=size)
        log = {"floor": floor, "bid": np.where(floor > 0, floor * is_high, 1.0)}
        keys |= {
            "top_bid": "bid",
            "floor": "floor",
            "model": {"name": "demand", "members": 1, "hidden": [2]},
            "trainer": {"max_epochs": 1, "batch_size": size},
        }
    else:
        bids = np.column_stack([np.where(is_high, price, 1.0), np.ones(size)])
        log = {"id": np.arange(size).repeat(2), "bid": bids.ravel(), "who": np.tile(["a", "b"], size)}
        keys |= {"auction_id": "id", "bid": "bid", "bidder": "who", "max_reserve": price}
    auction = {"name": "gsp", "ctr": [1.0], "pricing": "vcg"} if kind == "gsp" else kind
    return rt.fit(log, auction=auction, min_reserve=price, **keys).metrics["verdict"] == "gain"


if __name__ == "__main__":
    logs = int([*sys.argv, 200][1])
    with get_context("spawn").Pool() as pool:

        def rate(*case):
            return f"{np.mean(pool.starmap(says_gain, [(*case, seed) for seed in range(logs)])):.1%}"

        rows = (
            [kind, f"{size // 2:,}", *(rate(kind, size, gain) for gain in GAINS)] for kind in KINDS for size in SIZES
        )
        print_table(["auction", "held out", *(f"true gain {gain:.0%}" for gain in GAINS)], rows)
