"""Checks of single methods against known truth: `python -m benchmarks.methods [NAME ...]`."""

import itertools
import sys
import warnings

import numpy as np
import polars as pl
import torch

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import DataSpec
from reserve_torch.simulation import BidderMarket, DriftingMarket, FirstPriceMarket
from reserve_torch.solvers.personal import BidLog, eager_reserves, eager_revenue


def coverage(repeats=40):
    """How often the 95% interval of the gain over randomised floors holds the true gain."""
    markets = {
        "perfect, 12 floors": FirstPriceMarket(auctions=20_000),
        "equilibrium, continuous floors": FirstPriceMarket(auctions=20_000, response="equilibrium", arms=0),
        "log-normal mixture, 12 floors": FirstPriceMarket(
            auctions=20_000, response={"perfect": 4, "none": 1}, values="lognormal"
        ),
    }
    rows = []
    for name, market in markets.items():
        many = market.replace(auctions=1_000_000).log(10**6)
        scale = market.segment_scale(many["segment"].str.strip_prefix("segment-").cast(int).to_numpy())

        def truth(floors, market=market, scale=scale):
            return float(
                (market.revenue(torch.tensor(floors / scale[: len(floors)])).numpy() * scale[: len(floors)]).mean()
            )

        hits, shares, logged = 0, [], truth(many["floor"].to_numpy())
        segments = pl.DataFrame({"segment": [f"segment-{number}" for number in range(market.segments)]})
        for seed in range(repeats):
            policy = rt.fit(
                market.log(seed),
                **market.columns,
                auction="first_price",
                model={"name": "demand", "members": 1},
                test=0.3,
                seed=seed,
            )
            floors = many["segment"].replace_strict(segments["segment"], policy.predict(segments)).to_numpy()
            low, high = policy.metrics["gain_over_logged_ci"]
            hits += low <= truth(floors) - logged <= high
            shares.append(truth(floors) / (market.optimum[1] * scale.mean()))
        rows.append([name, f"{hits} of {repeats}", f"{np.mean(shares):.1%}"])
    print_table(["market", "intervals that hold the truth", "share of the optimum"], rows)


def eager(cases=300):
    """Eager search against brute force on small logs, and against its starts on held-out auctions."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(cases):
        bids = rng.integers(1, 9, (10, 4)).astype(float)
        order = np.argsort(-bids, 1, kind="stable")
        log = BidLog(np.take_along_axis(bids, order, 1).ravel(), order.ravel(), np.arange(0, 41, 4), np.ones(10), 4)
        best = max(
            eager_revenue(log, np.array(reserves)) for reserves in itertools.product(np.arange(1.0, 10), repeat=4)
        )
        shares.append(eager_revenue(log, eager_reserves(log)) / best)
    print(
        f"Eager search is optimal in {np.mean(np.equal(shares, 1)):.0%} of {cases} cases; mean {np.mean(shares):.2%}, "
        f"worst {min(shares):.1%}.\n"
    )
    models = {f"{method} reserves": {"name": "constant", "method": method} for method in ("monopoly", "lazy")}
    models |= {"eager search": "constant", "mlp": "mlp", "auto": "auto"}
    log = BidderMarket(auctions=60_000).log()
    revenues = {
        name: rt.fit(log, **BidderMarket.columns, auction="eager", model=model, test=0.5).metrics["revenue"]
        for name, model in models.items()
    }
    base = max(revenues["monopoly reserves"], revenues["lazy reserves"])
    print_table(
        ["applied eagerly", "revenue", "over the better start"],
        [[name, f"{one:.3f}", f"{one / base - 1:+.1%}"] for name, one in revenues.items()],
    )


def drift():
    """The online learner after prices jump, against the best linear rule for each publisher under the new prices."""
    rows = []
    for factor in (3, 1 / 3):
        frame = DriftingMarket(factor=factor).log()
        log = read_log(DataSpec(**DriftingMarket.columns), frame)
        served = rt.OnlineLearner(**DriftingMarket.columns).step(log.collect(), log.schema)[200_000:]
        after, best = frame[200_000:], np.zeros(200_000)
        for publisher in after["publisher"].unique():
            own = (after["publisher"] == publisher).to_numpy()
            best[own] = rt.fit(after.filter(own), **DriftingMarket.columns, model="linear").predict(after.filter(own))
        top, second = after["top_bid"].to_numpy(), after["second_bid"].to_numpy()
        ours, theirs = (np.where(r <= top, np.maximum(r, second), 0).reshape(-1, 10_000).sum(1) for r in (served, best))
        is_back = ours / theirs >= 0.97
        rows.append(
            [
                f"{factor:.2g}",
                f"{10_000 * (1 + is_back.argmax()):,}" if is_back.any() else "never",
                f"{ours[-5:].sum() / theirs[-5:].sum():.1%}",
            ]
        )
    print_table(["prices times", "auctions to 97%", "share at 150,000 to 200,000"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    for benchmark in (drift, eager, coverage):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
