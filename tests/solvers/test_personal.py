import itertools

import numpy as np
import pytest
import torch

from reserve_torch.auctions import eager_auction, lazy_auction
from reserve_torch.solvers.personal import BidLog, eager_reserves, lazy_reserves, monopoly_reserves


def small_log(seed, auctions=8, bidders=3):
    rng = np.random.default_rng(seed)
    rows = [
        sorted(
            (
                (float(rng.integers(1, 7)), bidder)
                for bidder in rng.permutation(bidders)[: rng.integers(1, bidders + 1)]
            ),
            key=lambda row: -row[0],
        )
        for _ in range(auctions)
    ]
    bids, bidder = map(np.array, zip(*itertools.chain(*rows), strict=True))
    return BidLog(bids, bidder, np.cumsum([0, *map(len, rows)]), rng.integers(1, 4, auctions).astype(float), bidders)


def earned(rule, log, reserves):
    arguments = map(torch.from_numpy, (np.asarray(reserves, dtype=float)[log.bidder], log.bids, log.auction))
    return float(rule(*arguments, len(log.weight)).revenue.numpy() @ log.weight)


def brute_force(rule, log):
    return max(earned(rule, log, reserves) for reserves in itertools.product(range(1, 8), repeat=log.bidders))


@pytest.mark.parametrize("seed", range(10))
def test_lazy_reserves_are_optimal(seed):
    log = small_log(seed)
    assert earned(lazy_auction, log, lazy_reserves(log)) == brute_force(lazy_auction, log)


def test_monopoly_reserves_ignore_rivals():
    log = BidLog(np.array([9.0, 4, 5, 2, 4]), np.array([0, 1, 1, 0, 1]), np.array([0, 2, 4, 5]), np.ones(3), 2)
    assert monopoly_reserves(log).tolist() == [9, 4]


def test_eager_search_ends_where_no_single_change_helps_and_near_the_optimum():
    shares = []
    for seed in range(30):
        log = small_log(seed)
        reserves = eager_reserves(log)
        found = earned(eager_auction, log, reserves)
        assert found >= max(earned(eager_auction, log, start(log)) for start in (lazy_reserves, monopoly_reserves))
        for bidder, price in itertools.product(range(log.bidders), range(8)):
            assert earned(eager_auction, log, np.where(np.arange(3) == bidder, price, reserves)) <= found
        shares.append(found / brute_force(eager_auction, log))
    assert min(shares) > 0.9
    assert np.mean(shares) > 0.995
