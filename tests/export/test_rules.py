"""Rule tables: which rule a request gets, and how close the search comes to the best table."""

import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reserve_torch.data.io.prebid_floors import precedence
from reserve_torch.export.rules import RuleTable, choose_rules


def first_match(rules, row):
    """The price of the first rule that matches a row: a slow and plain `RuleTable.look_up`."""
    for key, price in rules.items():
        if all(wanted in (None, value) for wanted, value in zip(key, row, strict=True)):
            return price
    raise AssertionError(f"No rule matches {row}.")


def search(rows, revenue, prices, max_rules):
    """The table that `choose_rules` finds for cells with one auction each."""
    cells = pl.DataFrame(rows, orient="row")
    return choose_rules(cells, revenue, np.ones(len(rows)), prices, max_rules, least=1)


def test_precedence_is_fewest_wildcards_then_leftmost():
    patterns = []
    for kind in precedence(3):
        patterns.append("".join("x" if is_named else "*" for is_named in kind))
    assert patterns == ["xxx", "xx*", "x*x", "*xx", "x**", "*x*", "**x", "***"]


def test_look_up_takes_the_first_match():
    rules = {("a", "x"): 1.0, ("a", None): 2.0, ("x", None): 5.0, (None, "x"): 3.0, (None, None): 4.0}
    rows = list(itertools.product(["a", "b", "x", None], ["x", "y", None]))

    reserves = RuleTable(rules).look_up(pl.DataFrame(rows, orient="row"))

    assert reserves.tolist() == [first_match(rules, row) for row in rows]


@pytest.mark.parametrize("seed", range(8))
def test_the_search_comes_close_to_the_best_three_rules(seed):
    prices = np.array([1.0, 2.0, 3.0, 4.0])
    rows = list(itertools.product("abc", "xy"))
    chances = np.random.default_rng(seed).random((len(rows), len(prices)))
    falling_fill_rates = np.sort(chances)[:, ::-1]
    revenue = prices * falling_fill_rates

    def earned(rules):
        total = 0.0
        for row, revenue_by_price in zip(rows, revenue, strict=True):
            price_index = int(first_match(rules, row)) - 1
            total += revenue_by_price[price_index]
        return total

    strongest_first = [*rows, ("a", None), ("b", None), ("c", None), (None, "x"), (None, "y")]
    best = 0.0
    for two_keys in itertools.combinations(strongest_first, 2):
        keys = [*two_keys, (None, None)]
        for three_prices in itertools.product(prices, repeat=3):
            best = max(best, earned(dict(zip(keys, three_prices, strict=True))))

    small_table = search(rows, revenue, prices, max_rules=3)
    assert len(small_table.rules) <= 3
    assert earned(small_table.rules) >= 0.97 * best

    roomy_table = search(rows, revenue, prices, max_rules=50)
    assert earned(roomy_table.rules) == pytest.approx(revenue.max(1).sum())


def test_a_table_of_bidders_is_the_model_itself_and_its_text_cannot_run(cli, tmp_path):
    regulars = pl.DataFrame({"id": range(120), "who": ["=cmd()", "-5", "@x"] * 40, "bid": [2.0, 9.0, 4.0] * 40})
    seen_once = pl.DataFrame({"id": range(120, 180), "who": [str(number) for number in range(60)], "bid": 1.0})
    pl.concat([regulars, seen_once]).write_csv(tmp_path / "log.csv")
    columns = ["data.auction_id=id", "data.bid=bid", "data.bidder=who", "data.features=[]"]

    cli("train", "data.path=log.csv", *columns, "auction=eager", "model=constant", "out=run")
    export = ["export", "run=run", "format=table", "data.path=log.csv"]
    assert ".json or a .parquet" in cli(*export, "out=rules.csv", status=2).err
    assert not (tmp_path / "rules.csv").exists()

    for name, read in {"rules.json": pl.read_json, "rules.parquet": pl.read_parquet}.items():
        cli(*export, f"out={name}")
        assert dict(read(tmp_path / name).rows()) == {"=cmd()": 2.0, "-5": 9.0, "@x": 4.0, "*": 1.0}


@settings(max_examples=25)
@given(seed=st.integers(0, 10_000), fields=st.integers(1, 2))
def test_the_search_equals_brute_force_with_two_rules_and_with_room_for_all(seed, fields):
    prices = np.array([1.0, 2.0, 4.0])
    rows = list(itertools.product(["a", "b", None], repeat=fields))
    cells = pl.DataFrame(rows, orient="row")
    revenue = np.random.default_rng(seed).random((len(rows), len(prices))) ** 3

    def earned(table):
        price_index = np.searchsorted(prices, table.look_up(cells))
        return revenue[np.arange(len(rows)), price_index].sum()

    *keys, catch_all = rows
    best_of_two = 0.0
    for key, own_price, other_price in itertools.product(keys, prices, prices):
        table = RuleTable({key: own_price, catch_all: other_price})
        best_of_two = max(best_of_two, earned(table))

    assert earned(search(rows, revenue, prices, max_rules=2)) > 0.9999 * best_of_two
    assert earned(search(rows, revenue, prices, max_rules=9)) > 0.9999 * revenue.max(1).sum()


def test_the_wildcard_moves_once_a_rule_has_taken_its_dearest_cell():
    cells = pl.DataFrame({"size": ["300x250", None]})
    prices = np.array([1.0, 4.0])
    revenue = np.array([[10.0, 40.0], [10.0, 0.0]])

    table = choose_rules(cells, revenue, auctions=np.full(2, 10), prices=prices, max_rules=100, least=3)

    assert table.rules == {("300x250",): 4, (None,): 1}
