"""What an export serves, replayed here on fresh auctions beside the simple rivals."""

import csv
import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reserve_torch as rt
from reserve_torch.export import to_ad_manager, to_prebid, to_table

FIELDS = ["site", "country", "browser"]
BIDS = {"top_bid": "top", "second_bid": "second"}


def market(seed, labels, spread):
    """Draws logs in which only `site`, by this `spread`, and a number that no rule can see move the bids."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(0, spread, labels)

    def draw(size):
        codes = {name: rng.integers(labels, size=size) for name in FIELDS}
        number = rng.normal(0, 0.5, size)
        second, top = np.sort(np.exp(effect[codes["site"]] + number) * rng.lognormal(0, 0.7, (2, size)), 0)
        frame = pl.DataFrame(codes | {"number": number, "top": top, "second": second})
        return frame.with_columns(pl.format("v{}", pl.col(name)).alias(name) for name in FIELDS)

    return draw


def earned(reserve, auctions):
    top, second = auctions["top"].to_numpy(), auctions["second"].to_numpy()
    return (np.maximum(reserve, second) * (reserve <= top)).mean()


def first_match(rules, auctions):
    reserve = np.full(len(auctions), np.nan)
    for *key, price in rules:
        matches = np.isnan(reserve)
        for name, label in zip(FIELDS, key, strict=True):
            if label != "*":
                matches &= (auctions[name] == label).to_numpy()
        reserve[matches] = float(price)
    return reserve


def rules_of_each_format(policy, log, folder):
    to_table(policy, folder / "rules.csv", log, FIELDS)
    yield list(csv.reader((folder / "rules.csv").read_text().splitlines()))[1:]
    to_prebid(policy, folder / "floors.json", log, dict(zip(["domain", "gptSlot", "adUnitCode"], FIELDS, strict=True)))
    values = json.loads((folder / "floors.json").read_text())["modelGroups"][0]["values"]
    yield [[*key.split("|"), floor] for key, floor in values.items()]
    to_ad_manager(policy, folder / "site", log, FIELDS)
    yield [row[1:] for row in csv.reader((folder / "site/lookup.csv").read_text().splitlines()) if row[0] == "model"]


@settings(max_examples=5)
@given(seed=st.integers(0, 999), labels=st.sampled_from([3, 20, 300]), spread=st.sampled_from([0.25, 0.0, 0.6]))
def test_each_format_earns_what_the_best_simple_rival_does(tmp_path_factory, seed, labels, spread):
    draw = market(seed, labels, spread)
    log, fresh = draw(3000), draw(60_000)
    policy = rt.fit(log, **BIDS, test=0.2)
    rival = max(earned(0.0, fresh), earned(policy.constant, fresh))
    for rules in rules_of_each_format(policy, log, tmp_path_factory.mktemp("out")):
        assert earned(first_match(rules, fresh), fresh) >= 0.995 * rival


@pytest.mark.parametrize("model", ["auto", "mlp"])
def test_a_table_keeps_a_gain_that_its_fields_can_hold(tmp_path, model):
    draw = market(seed=1, labels=6, spread=1.0)
    log, fresh = draw(6000), draw(60_000)
    policy = rt.fit(log, **BIDS, model=model, test=0.2)
    rules = next(rules_of_each_format(policy, log, tmp_path))
    assert earned(first_match(rules, fresh), fresh) > 1.02 * earned(policy.constant, fresh)


def test_so_does_one_from_a_log_whose_last_fold_alone_is_tried(tmp_path):
    draw = market(seed=1, labels=6, spread=1.0)
    policy, fresh = rt.fit(draw(2000), **BIDS, model="linear"), draw(60_000)
    rules = next(rules_of_each_format(policy, draw(110_000), tmp_path))
    assert earned(first_match(rules, fresh), fresh) > 1.02 * earned(policy.constant, fresh)


def after_a_crash():
    """Two slots, whose prices fall to a tenth on day 1,200, and a model that knows of neither."""
    rng = np.random.default_rng(0)
    slot = rng.integers(2, size=2000)
    top = (10 + 20 * slot) * rng.lognormal(0, 0.1, 2000) / np.where(np.arange(2000) < 1200, 1, 10)
    log = pl.DataFrame({"day": range(2000), "slot": slot.astype(str), "noise": rng.normal(size=2000), "top": top})
    return rt.fit(log[:1000], top_bid="top", time="day", features=["noise"], model="linear"), log


@pytest.mark.parametrize("days", [1260, 2000])
def test_prices_that_have_crashed_within_the_log_are_not_served(tmp_path, days):
    policy, log = after_a_crash()
    to_table(policy, tmp_path / "rules.csv", log[:days], ["slot"])
    assert pl.read_csv(tmp_path / "rules.csv")["reserve"].max() < 3


def test_the_held_out_figure_is_of_a_table_that_has_not_seen_those_auctions(tmp_path):
    policy, log = after_a_crash()
    comparison = to_table(policy, tmp_path / "rules.csv", log[:1500], ["slot"])
    assert comparison.filter(reserves="Table as served", auctions="a held-out fifth")["revenue"].item() == 0


def test_the_headline_is_held_out_and_beside_the_simple_rivals(cli, tmp_path):
    log = market(seed=0, labels=4, spread=1.0)(2000).with_row_index("day")
    log.write_csv("log.csv")
    rt.fit(log, **BIDS, time="day", features=["site"], model="segments", test=0.2).save("run")
    comparison = to_table("run", "rules.csv", log, ["site"]).filter(auctions="a held-out fifth")
    revenue = dict(comparison.select("reserves", "revenue").rows())
    assert list(revenue) == ["Table as served", "Full model", "Best constant", "No reserve"]
    assert revenue["No reserve"] == pytest.approx(log["second"][-400:].mean())

    printed = cli("export", "run=run", "format=table", "data.path=log.csv").out
    assert printed.startswith(f"On 400 held-out auctions the rules earn {revenue['Table as served']:.3f}")
    assert "learnt from those" not in printed


def test_a_model_that_prices_have_left_behind_is_not_served(tmp_path):
    rng = np.random.default_rng(0)
    slot = rng.choice(["a", "b"], 2000)
    log = pl.DataFrame({"slot": slot, "top": np.where(slot == "a", 10, 20) * rng.lognormal(0, 0.1, 2000)})
    policy = rt.fit(log, top_bid="top", model="segments")
    to_table(policy, tmp_path / "rules.csv", log.with_columns(pl.col("top") / 2), ["slot"])
    assert sorted(pl.read_csv(tmp_path / "rules.csv")["reserve"]) == pytest.approx([4.2, 8.4], rel=0.08)


@pytest.mark.parametrize("model", ["segments", "demand", "linear"])
def test_a_label_that_the_log_of_the_export_lacks_gets_its_own_rule(tmp_path, model):
    rng = np.random.default_rng(0)
    slot = rng.choice(["a", "b", "c"], 1500)
    top = np.select([slot == "a", slot == "b"], [20, 25], 2) * rng.lognormal(0, 0.1, 1500)
    log = pl.DataFrame({"slot": slot, "noise": rng.normal(size=1500), "top": top})
    to_table(rt.fit(log, top_bid="top", model=model), tmp_path / "rules.csv", log.filter(slot != "c"), ["slot"])
    assert 1.3 < dict(pl.read_csv(tmp_path / "rules.csv").rows())["c"] < 2


def test_a_ladder_keeps_to_min_reserve_and_refuses_prices_under_all_its_rungs(tmp_path):
    log = market(seed=0, labels=3, spread=0.5)(5000)
    policy = rt.fit(log, **BIDS, model="constant", min_reserve=3.0)
    to_ad_manager(policy, tmp_path / "site", log, FIELDS)
    assert 3.0 <= pl.read_csv(tmp_path / "site/lookup.csv")["rung"].min() < 3.2

    per_impression = log.with_columns(pl.col("top") / 1000)
    with pytest.raises(rt.InputError, match="price_scale"):
        to_ad_manager(rt.fit(per_impression, top_bid="top", model="constant"), tmp_path / "no", per_impression, FIELDS)


@pytest.fixture
def lots():
    rng = np.random.default_rng(0)
    worth = rng.lognormal(1, 0.8, 1500)
    second, top = np.sort(worth * rng.lognormal(0, 0.3, (2, 1500)), 0)
    return pl.DataFrame({"slot": rng.choice(["a", "b"], 1500), "worth": worth, "top": top, "second": 0.4 * second})


def test_floors_that_are_kept_must_be_given(lots, tmp_path):
    log = lots.with_columns(floor=0.85 * pl.col("worth"))
    policy = rt.fit(log, **BIDS, floor="floor", features=["slot"], test=0.2)
    assert policy.predict(log).tolist() == log["floor"].to_list()
    with pytest.raises(rt.InputError, match="no column 'floor'"):
        policy.predict(log.select("slot"))
    with pytest.raises(rt.InputError, match="needs floor"):
        rt.evaluate(policy, lots, floor=None)
    with pytest.raises(rt.InputError, match="keeps the logged floors"):
        to_table(policy, tmp_path / "rules.csv", log, ["slot"])
    assert not list(tmp_path.iterdir())


def test_rules_that_lose_to_the_sellers_own_value_are_refused(lots, tmp_path):
    lots = lots.with_columns(second=0.9 * pl.col("top"))
    policy = rt.fit(lots, **BIDS, seller_value="worth", features=["slot"], model="segments")
    with pytest.raises(rt.InputError, match="against a reserve at the seller's own value"):
        to_table(policy, tmp_path / "rules.csv", lots, ["slot"])


def test_another_currency_is_converted_or_refused(lots, tmp_path):
    dollars = lots.drop("worth").with_columns(currency=pl.lit("USD"))
    yen = dollars.with_columns(pl.col("top", "second") * 150, currency=pl.lit("JPY"))
    policy = rt.fit(dollars, **BIDS, features=["slot"], model="constant")
    path = tmp_path / "floors.json"
    for use in (
        lambda: to_prebid(policy, path, yen, {"adUnitCode": "slot"}),
        lambda: to_prebid(policy, path, dollars, {"adUnitCode": "slot"}, currency="JPY"),
        lambda: rt.evaluate(policy, yen),
        lambda: rt.fit(yen, init=policy),
        lambda: rt.OnlineLearner(**BIDS, features=["slot"]).partial_fit(dollars).partial_fit(yen),
    ):
        with pytest.raises(rt.InputError, match=r"JPY.*USD|USD.*JPY"):
            use()

    to_prebid(policy, path, yen, {"adUnitCode": "slot"}, rates={"USD": 1, "JPY": 1 / 150})
    floors = json.loads(path.read_text())
    assert floors["currency"] == "USD"
    assert floors["modelGroups"][0]["default"] == pytest.approx(policy.constant, abs=1e-4)
