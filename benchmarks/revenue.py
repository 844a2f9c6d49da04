"""Held-out revenue beside two peers: `python -m benchmarks.revenue [FOLDER]`.

FOLDER may hold ipinyou.csv, timber.csv and ebay.csv, which docs/figures.md describes.
"""

import sys
import time
import warnings
from pathlib import Path

import lightgbm
import numpy as np
import polars as pl

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.evaluation.report.wording import change, interval
from reserve_torch.simulation import AdMarket
from reserve_torch.solvers import best_multiple, best_reserve

IPINYOU_FEATURES = ["region", "exchange", "domain", "slot", "size", "visibility", "format"]
IPINYOU = {
    "top_bid": "top_bid",
    "time": "time",
    "features": IPINYOU_FEATURES,
    "categorical": IPINYOU_FEATURES,
}


def bids(frame):
    return frame["top_bid"].to_numpy(), frame["second_bid"].to_numpy()


def share(reserve, frame):
    top, second = bids(frame)
    return 100 * np.where(reserve <= top, np.maximum(reserve, second), 0).sum() / top.sum()


def per_slot(train, test, least):
    table = {slot: best_reserve(*bids(rows)) for (slot,), rows in train.group_by("slot") if len(rows) >= least}
    return test["slot"].replace_strict(table, default=best_reserve(*bids(train))).to_numpy()


def quantile_trees(train, test, quantile, features):
    """A LightGBM quantile of the log price, times the best multiple on the last fifth of `train`."""
    both = pl.concat([train, test]).with_columns(hour=pl.col("time").dt.hour()).select(*features, "hour")
    labels = [number for number, dtype in enumerate(both.dtypes) if dtype == pl.String]
    x, cut = both.with_columns(pl.col(pl.String).rank("dense")).to_numpy().astype(float), len(train) * 4 // 5
    data = lightgbm.Dataset(x[:cut], np.log(train["top_bid"][:cut].clip(1e-3).to_numpy()), categorical_feature=labels)
    trees = lightgbm.train(
        {"objective": "quantile", "alpha": quantile, "learning_rate": 0.05, "verbose": -1}, data, 300
    )
    return np.exp(trees.predict(x[len(train) :])) * best_multiple(
        np.exp(trees.predict(x[cut : len(train)])), *bids(train[cut:])
    )


def contest(frame, columns, seeds=(0, 1, 2)):
    """Shares of the oracle on the last fifth. Each peer's one setting is chosen on the fifth before that."""
    train, test = frame[: len(frame) * 4 // 5], frame[len(frame) * 4 // 5 :]
    early, late = train[: len(train) * 4 // 5], train[len(train) * 4 // 5 :]
    peers = {
        "a reserve for each slot": (per_slot, (5, 20, 100)),
        "LightGBM quantile": (
            lambda *arguments: quantile_trees(*arguments, columns["features"]),
            (0.2, 0.35, 0.5),
        ),
    }
    results = {"best constant": f"{share(best_reserve(*bids(train)), test):.1f}"}
    for name, (peer, settings) in peers.items():
        best = max(settings, key=lambda setting, peer=peer: share(peer(early, late, setting), late))
        results[name] = f"{share(peer(train, test, best), test):.1f}"
    start = time.perf_counter()
    ours = [share(rt.fit(train, **columns, seed=seed).predict(test), test) for seed in seeds]
    seconds = (time.perf_counter() - start) / len(seeds)
    return results | {f"model=auto, {seconds:.0f} s a seed": ", ".join(f"{one:.1f}" for one in ours)}


def real_logs(folder):
    ipinyou = pl.read_csv(folder / "ipinyou.csv", infer_schema=False).with_columns(
        pl.col("time").str.to_datetime(), top_bid=pl.col("price").cast(float), second_bid=0.0
    )
    print_table(["iPinYou", "% of oracle"], [*contest(ipinyou, IPINYOU).items()])
    scaled = {unit: ipinyou.with_columns(pl.col("top_bid") * unit) for unit in (1, 1e6, 1 / 7000)}
    rows = [
        [f"{unit:g}", f"{100 * rt.fit(frame, **IPINYOU, test=0.2).metrics['share_of_oracle']:.2f}"]
        for unit, frame in scaled.items()
    ]
    print_table(["iPinYou, prices times", "% of oracle"], rows)

    timber, sales = (
        pl.read_csv(folder / "timber.csv"),
        {"auction_id": "auctionid", "bid": "actual_bid", "categorical": ["forest", "state"]},
    )
    items = {
        "auction_id": "auctionid",
        "bid": "bid",
        "bidder": "bidder",
        "features": ["item", "auction_type"],
    }
    logs = {
        "timber, without outliers": (timber.filter(pl.col("actual_bid") <= 10 * pl.col("adv_value")), sales),
        "timber": (timber, sales),
        "eBay": (folder / "ebay.csv", items),
    }
    metrics = {name: rt.fit(log, **columns, test=0.2).metrics for name, (log, columns) in logs.items()}
    print_table(
        ["log", "model", "lift", "interval"],
        [[name, m["model"], change(m["lift"]), interval(m["lift_ci"])] for name, m in metrics.items()],
    )


def censored(columns):
    """Floors of up to 4 hide most bids. Every policy is scored on the complete bids."""
    complete, hidden = AdMarket().log(), AdMarket(floor=4).log()
    test, rows = complete[-10_000:], []
    fits = {
        "complete log": (complete, {}),
        "data.floor": (hidden, {"floor": "floor"}),
        "hidden bids as zero": (hidden, {}),
    }
    for name, (log, keys) in fits.items():
        policy = rt.fit(log, **columns, **keys, model="demand", test=0.2)
        bounds = [f"{100 * end / test['top_bid'].mean():.1f}" for end in policy.metrics.get("revenue_bounds", ())]
        rows.append([name, f"{share(policy.predict(test), test):.1f}", " to ".join(bounds)])
    logged = share(hidden["floor"][-10_000:].to_numpy(), test)
    print_table(
        ["censored ad market", "true % of oracle", "reported bounds"],
        [*rows, ["the logged floors", f"{logged:.1f}", ""]],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    if len(sys.argv) > 1:
        real_logs(Path(sys.argv[1]))
    print_table(["ad market", "% of oracle"], [*contest(AdMarket().log(), AdMarket.columns).items()])
    censored(AdMarket.columns)
