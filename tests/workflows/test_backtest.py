from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt

KEYS = {"top_bid": "bid", "time": "time", "features": ["slot"], "model": "segments"}


def market(level, rows=1800, spread=3.0):
    rng = np.random.default_rng(0)
    slot = rng.integers(2, size=rows)
    days = np.arange(rows) // 10
    bid = level(days / days.max()) * np.where(slot, spread, 1) * rng.uniform(0.9, 1.1, rows)
    times = [datetime(2026, 1, 1) + timedelta(int(day)) for day in days]
    return pl.DataFrame({"time": times, "slot": slot.astype(str), "bid": bid})


def test_each_period_is_scored_by_a_fit_to_all_before_it():
    log = market(lambda elapsed: 1 + 0 * elapsed, rows=1795)
    table = rt.backtest(log.reverse(), periods=2, **KEYS)
    assert (table["start"][1:] > table["end"][:-1]).all()
    for row in table.iter_rows(named=True):
        past = log.reverse().filter(pl.col("time") < row["start"])
        period = log.filter(pl.col("time").is_between(row["start"], row["end"]))
        reserves = rt.fit(past, **KEYS).predict(period)
        assert (row["trained_on"], row["auctions"]) == (len(past), len(period))
        assert row["revenue"] == pytest.approx(np.mean(reserves * (period["bid"].to_numpy() >= reserves)))
    revenue, constant = (table["auctions"].dot(table[name]) for name in ("revenue", "revenue_constant"))
    assert table["overall_lift_over_constant"][0] == pytest.approx(revenue / constant - 1)
    assert table["overall_verdict"][0] == "gain"


def test_following_the_price_level_alone_is_no_great_gain_over_a_fresh_constant():
    log = market(lambda elapsed: np.where(elapsed < 0.15, 10.0, 1.0), spread=1.0)
    assert rt.fit(log, **KEYS, test=0.2).metrics["lift_over_constant"] < 0.1
    table = rt.backtest(log, periods=3, **KEYS)
    assert table["constant"].max() < 1.1
    assert table["overall_lift_over_constant"][0] < 0.1


def test_a_leak_makes_all_periods_unproven():
    log = market(lambda elapsed: 1 + 0 * elapsed).with_columns(winning_price=pl.col("bid"))
    with pytest.warns(rt.ReserveWarning, match="winning_price"):
        table = rt.backtest(log, periods=2, **KEYS | {"features": ["winning_price"]})
    assert {*table["verdict"], *table["overall_verdict"]} == {"unproven"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"periods": 500}, "Ask for fewer"), ({"periods": 0}, "periods=0"), ({"split_by": "slot"}, "units of split_by")],
)
def test_what_cannot_be_backtested_is_refused(keys, message):
    with pytest.raises(rt.InputError, match=message):
        rt.backtest(market(lambda elapsed: 1 + elapsed), **KEYS, **keys)


@pytest.mark.renders_charts
def test_the_command_writes_the_table_the_plot_and_one_verdict(cli, metrics):
    log = market(lambda elapsed: 1 + elapsed)
    log.write_csv("log.csv")
    keys = "data.path=log.csv", "data.top_bid=bid", "data.time=time", "data.categorical=[slot]", "model=segments"
    assert "Verdict: gain" in cli("backtest", *keys, "periods=2", "out=run").out
    table = pl.read_csv("run/periods.csv")
    assert table["revenue"].to_list() == pytest.approx(rt.backtest(log, periods=2, **KEYS)["revenue"].to_list())
    assert metrics()["auctions"] == table["auctions"].sum()
    assert Path("run/report.html").read_text().count("<img") == 2
