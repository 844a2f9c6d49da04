import math

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from reserve_torch.losses import gamma_loss, revenue_loss
from reserve_torch.solvers import (
    best_multiple,
    best_reserve,
    best_reserve_by_group,
    guarded_reserve,
    myerson_reserve,
)

auctions = st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8), st.integers(0, 3)), min_size=1, max_size=12)


def earned(reserves, top, second, weight, gamma=0.0):
    arguments = [torch.as_tensor(np.asarray(x, dtype=float)) for x in (reserves, top, second)]
    return -(gamma_loss(*arguments, gamma) if gamma else revenue_loss(*arguments)).numpy() @ weight


def columns(auctions):
    one, other, weight = np.array(auctions, dtype=float).T
    return np.maximum(one, other), np.minimum(one, other), weight


@given(
    auctions,
    st.sampled_from([0, 0.1, 0.5, 2]),
    st.sampled_from([0, 1.5]),
    st.sampled_from([math.inf, 2, 4.5]),
)
def test_the_sweep_matches_brute_force_with_ties_zeros_and_bounds(auctions, gamma, low, cap):
    top, second, weight = columns(auctions)
    grid = np.arange(0, 601)[:, None] / 20
    best = earned(grid[(grid[:, 0] >= low) & (grid[:, 0] <= cap)], top, second, weight, gamma).max()
    found = best_reserve(top, second, weight, gamma=gamma, low=low, cap=cap)
    assert low <= found <= cap
    assert earned([found], top, second, weight, gamma) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_pruning_on_long_logs_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    top = rng.lognormal(0, 1, 5000).round(1 + seed)
    second, weight = top * rng.random(5000), rng.random(5000)
    best = max(earned(part[:, None], top, second, weight).max() for part in np.array_split(np.unique(top), 10))
    assert earned([best_reserve(top, second, weight)], top, second, weight) == pytest.approx(best, rel=1e-11)


def test_no_reserve_is_set_where_it_gains_nothing():
    assert best_reserve([3.0, 5.0], [3.0, 5.0]) == 0


@given(auctions, st.sampled_from([0, 0.3]))
def test_the_line_search_is_exact_and_rounds_no_sale_away(auctions, gamma):
    top, second, weight = columns(auctions)
    direction = np.resize([0.7, 1.9, -1.0, 0.3], len(top))
    best = earned(np.linspace(0, 40, 4001)[:, None] * direction, top, second, weight, gamma).max()
    multiple = best_multiple(direction, top, second, weight, gamma=gamma)
    assert earned(multiple * direction, top, second, weight, gamma) >= best - 1e-8


def test_groups_are_solved_apart():
    group, top = np.array([2, 0, 2, 0]), np.array([5.0, 1.0, 6.0, 3.0])
    assert best_reserve_by_group(group, 3, top, np.zeros(4), np.ones(4)).tolist() == [3, 0, 5]


@pytest.mark.parametrize(
    ("distribution", "reserve"), [(stats.expon(scale=3), 3), (stats.uniform(), 0.5), (stats.uniform(4, 1), 4)]
)
def test_myersons_reserve(distribution, reserve):
    assert myerson_reserve(distribution) == pytest.approx(reserve, rel=1e-5)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=20), st.floats(0, 0.99))
def test_the_guarded_reserve_follows_its_definition(values, guard):
    ranked = sorted(values, reverse=True)
    best = max(i * value for i, value in enumerate(ranked, 1) if i >= guard * len(values) - 1e-9)
    found = guarded_reserve(values, guard)
    assert found * sum(value >= found for value in values) == best


@given(auctions, st.data(), st.sampled_from([0, 1.5]), st.sampled_from([math.inf, 4.5]), st.booleans())
def test_each_group_gets_the_lowest_of_its_best_reserves(auctions, data, low, cap, keeps_lots):
    top, second, weight = columns(auctions)
    group = np.array(data.draw(st.lists(st.integers(0, 3), min_size=len(top), max_size=len(top))))
    kept = second / 2 if keeps_lots else 0 * top
    found = best_reserve_by_group(group, 4, top, second, weight, low=low, cap=cap, kept=kept if keeps_lots else None)
    for number, reserve in enumerate(found):
        own = weight * (group == number)
        prices = np.unique([low, *top[group == number].clip(low, cap), *([cap] if cap < math.inf else [])])
        payoffs = earned(prices[:, None], top, second, own) + (prices[:, None] > top) @ (own * kept)
        assert reserve == prices[payoffs.argmax()]


@pytest.mark.parametrize(("low", "cap"), [(0, math.inf), (0.9, 2.0), (0, 0.01)])
def test_long_groups_of_unlike_prices_are_pruned_together_and_lose_nothing(low, cap):
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [1100, 1500, 2000])
    top = rng.lognormal(0, 1, len(group)) * np.array([1e9, 1, 1e-6])[group]
    second, weight = top * rng.random(len(top)), rng.random(len(top))
    for number, reserve in enumerate(best_reserve_by_group(group, 3, top, second, weight, low=low, cap=cap)):
        own = [column[group == number] for column in (top, second, weight)]
        best = earned(own[0].clip(low, cap)[:, None], *own).max()
        assert earned([reserve], *own) == pytest.approx(best, rel=1e-11)


def test_a_sweep_takes_any_kind_of_column_and_leaves_it_as_it_was():
    bids = [3.0, 10.0, 4.0]
    tensor = torch.tensor(bids, dtype=torch.float64, requires_grad=True)
    array = np.array(bids)
    for column in (bids, array, array[::-1], pl.Series(bids), pl.Series(bids).to_numpy(), tensor, tensor.float()):
        assert best_reserve(column) == 10
    assert tensor.tolist() == array.tolist() == bids
    assert best_reserve([], low=2.0) == 2
