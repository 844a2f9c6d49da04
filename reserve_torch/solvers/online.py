"""One gradient step for each auction, in a compiled loop (Austin, Seljan, Monello and Tzeng 2016).

The reserve is a level times w·x. The level is a running mean of the top bid. So when the market triples, so do the
reserves, before the gradient of the smoothed revenue has had time to vanish.

Several learning rates each train their own w. One of them serves, and at each switch the one that earned most takes
over. The features x are a constant, the standardised numbers, and the running prices of each key. A key is one value
of a label, such as one placement.

All that `learn` calls is in this file, because Numba's cache does not notice a change in another one.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from reserve_torch._core.types import Floats, Integers
from reserve_torch.solvers.running import CLIP, FAMILIAR, FEATURES_PER_KEY

# Each running mean moves at least this share of the way to a new value.
_LEVEL_RATE = 1 / 500
_RECENT_RATE = 1 / 10
_LONG_RUN_RATE = 1 / 1000

_FILL_RATE = 2e-3
"""How fast the restraint follows the gap between the fill and its target."""
_STRONGEST_RESTRAINT = -10
_OUTLIER = 10.0
"""A bid or a weight counts as at most this many running means, so that one wild auction moves nothing far."""
_LAGGING = 0.97
"""A learning rate that earned less than this share of the best takes over the best one's weights."""
_LOST = 0.8
"""If even the best rate earned less than this share of what the starting weights did, learning starts again."""
_LARGEST_EXPONENT = 700.0

# What the one-shot rule multiplies a reserve by. The paper gives no numbers.
_AFTER_NO_SALE = 0.7
_AFTER_SETTING_THE_PRICE = 1.01
_AFTER_A_HIGHER_SECOND_BID = 1.02

_ALL_AUCTIONS = 0
"""The group that learns from every auction."""

# The columns of `State.moments`.
_COUNT = 0
_MEAN = 1
_SQUARES = 2

# The columns of `State.keys`, which is also the order of a key's features.
_RECENT = 0
_LONG_RUN = 1
_SIGHTINGS = 2


class State(NamedTuple):
    """All that has been learnt. Group 0 learns from every auction, and each new group starts as a copy of it."""

    weights: Floats
    """The w of each learning rate, of shape (groups, rates, features)."""
    earned: Floats
    """Each rate's revenue since the last switch, and lastly that of the starting weights: (groups, rates + 1)."""
    active: Integers
    """The rate that serves, of shape (groups,)."""
    seen: Integers
    """How many auctions each group has learnt from."""
    level: Floats
    """Each group's running mean of the top bid. It is 0 until the first bid."""
    restraint: Floats
    """For each group, the log of the factor by which reserves are lowered to hold the fill target."""
    moments: Floats
    """The count, mean and sum of squared deviations of each number, and lastly of the auctions' weights."""
    keys: Floats
    """For each key: its recent and its long-run price, each over the level and less 1; and how often it was seen."""


class Rules(NamedTuple):
    """The learner's settings."""

    rates: Floats
    """The learning rates, of shape (rates,)."""
    start: Floats
    """The starting weights, of shape (features,)."""
    penalty: Floats
    """The L2 penalty on each weight, which is μ in eq. 11."""
    alpha: float
    """The sharpness of the smoothed revenue, in units of one over the top bid."""
    switch_every: int
    """In auctions of one group."""
    low: float
    cap: float
    fill_target: float
    """The least share of the auctions that should sell, or 0 for no target."""


@numba.njit(cache=True, nogil=True)
def learn(
    state: State,
    rules: Rules,
    numbers: Floats,
    keys: Integers,
    group: Integers,
    top: Floats,
    second: Floats,
    weight: Floats,
) -> Floats:
    """Set each auction's reserve from the past alone, then learn from its bids.

    Args:
        state: What has been learnt so far. It is changed in place.
        rules: The settings.
        numbers: Raw numeric features of shape (auctions, numbers), with NaN where one is missing.
        keys: The row of `state.keys` for each label, of shape (auctions, labels).
        group: Each auction's group, of shape (auctions,).
        top: The highest bids, of shape (auctions,).
        second: The second highest bids.
        weight: How much each auction counts. One of weight 0 gets a reserve, but teaches nothing.

    Returns:
        The reserve that each auction was given, of shape (auctions,).
    """
    reserves = np.empty(len(top))
    x = np.ones(len(rules.start))
    weight_row = len(state.moments) - 1
    for row in range(len(top)):
        _write_features(x, state.moments, state.keys, numbers[row], keys[row])
        own_group = group[row]
        if own_group != _ALL_AUCTIONS and state.seen[own_group] == 0:
            _start_group(state, own_group)

        level = state.level[own_group]
        serving = state.weights[own_group, state.active[own_group]]
        reserve = level * math.exp(state.restraint[own_group]) * _dot(serving, x)
        reserves[row] = min(max(reserve, rules.low), rules.cap)
        if weight[row] == 0:
            continue

        _add_to_moments(state.moments, weight_row, weight[row])
        relative_weight = min(weight[row] / state.moments[weight_row, _MEAN], _OUTLIER)
        is_sold = top[row] > 0 and reserves[row] <= top[row]
        _teach_group(state, rules, own_group, x, top[row], second[row], relative_weight, is_sold)
        if own_group != _ALL_AUCTIONS:
            _teach_group(state, rules, _ALL_AUCTIONS, x, top[row], second[row], relative_weight, is_sold)

        relative_price = top[row] / level if level > 0 else 1.0
        _update_features(state.moments, state.keys, numbers[row], keys[row], relative_price)
    return reserves


@numba.njit(cache=True)
def one_shot(reserve: Floats, group: Integers, top: Floats, second: Floats) -> Floats:
    """The baseline that nudges a group's reserve up after a sale, and cuts it hard after a lost one.

    `reserve` has one entry for each group, and is changed in place. A reserve of 0 becomes half the next top bid.
    Returns the reserve that each auction was given.
    """
    served = np.empty(len(top))
    for row in range(len(top)):
        own_group = group[row]
        served[row] = reserve[own_group]
        if served[row] == 0:
            reserve[own_group] = top[row] / 2
        elif top[row] > 0:
            if served[row] > top[row]:
                reserve[own_group] *= _AFTER_NO_SALE
            elif served[row] >= second[row]:
                reserve[own_group] *= _AFTER_SETTING_THE_PRICE
            else:
                reserve[own_group] *= _AFTER_A_HIGHER_SECOND_BID
    return served


@numba.njit(cache=True)
def _start_group(state: State, group: int) -> None:
    state.weights[group] = state.weights[_ALL_AUCTIONS]
    state.active[group] = state.active[_ALL_AUCTIONS]
    state.level[group] = state.level[_ALL_AUCTIONS]
    state.restraint[group] = state.restraint[_ALL_AUCTIONS]


@numba.njit(cache=True, inline="always")
def _teach_group(
    state: State, rules: Rules, group: int, x: Floats, top: float, second: float, weight: float, is_sold: bool
) -> None:
    """Update one group's weights, level and restraint with one auction, and switch rates if that is due."""
    weights = state.weights[group]
    earned = state.earned[group]
    level = state.level[group]
    if level > 0 and top > 0:
        _gradient_steps(weights, earned, rules, x, top / level, second / level, weight)

    state.seen[group] += 1
    if top > 0:
        state.level[group] = _next_level(level, top, state.seen[group])
    if rules.fill_target > 0:
        restraint = state.restraint[group] + _FILL_RATE * weight * (is_sold - rules.fill_target)
        state.restraint[group] = min(max(restraint, _STRONGEST_RESTRAINT), 0)
    if state.seen[group] % rules.switch_every == 0:
        state.active[group] = _switch(weights, earned, rules.start)


@numba.njit(cache=True, inline="always")
def _gradient_steps(
    weights: Floats, earned: Floats, rules: Rules, x: Floats, b1: float, b2: float, weight: float
) -> None:
    """Score each rate's weights on one auction, then step them (eq. 9 and 11). The bids are in units of the level."""
    sharpness = rules.alpha / b1
    # With this, both sigmoids of the slope come from one exponential.
    odds_ratio = math.exp(-rules.alpha * (1 - b2 / b1))
    for rate in range(len(rules.rates)):
        reserve = _dot(weights[rate], x)
        earned[rate] += weight * max(reserve, b2) * (reserve <= b1)

        odds_of_sale = math.exp(min(sharpness * (b1 - reserve), _LARGEST_EXPONENT))
        s1 = 1 / (1 + odds_of_sale)
        s2 = 1 / (1 + odds_of_sale * odds_ratio)
        slope = weight * (s2 - s1 - rules.alpha * s1 * (1 - s1))
        for feature in range(len(x)):
            decay = 2 * rules.penalty[feature] * weights[rate, feature]
            weights[rate, feature] += rules.rates[rate] * (slope * x[feature] - decay)

    reserve = _dot(rules.start, x)
    earned[-1] += weight * max(reserve, b2) * (reserve <= b1)


@numba.njit(cache=True, inline="always")
def _next_level(level: float, top: float, seen: int) -> float:
    """Move the level towards a top bid. A group's first bid replaces it, however far off that is."""
    # Nothing held the first bid back, so the second replaces one that is wild beside it.
    is_first_wild = seen == 2 and level > _OUTLIER * top
    if level > 0 and seen > 1 and not is_first_wild:
        rate = max(1 / seen, _LEVEL_RATE)
        target = min(top, _OUTLIER * level)
    else:
        rate = 1.0
        target = top
    return level + rate * (target - level)


@numba.njit(cache=True)
def _switch(weights: Floats, earned: Floats, start: Floats) -> int:
    """Return the rate that earned most, hand its weights to those that lag, and start counting again."""
    best = int(np.argmax(earned[:-1]))
    # Far from the bids there is no gradient to come back by.
    if earned[best] < _LOST * earned[-1]:
        weights[best] = start
    for rate in range(len(weights)):
        if earned[rate] < _LAGGING * earned.max():
            weights[rate] = weights[best]
    earned[:] = 0
    return best


@numba.njit(cache=True, inline="always")
def _write_features(x: Floats, moments: Floats, key_table: Floats, numbers: Floats, keys: Integers) -> None:
    """Fill `x` with one auction's features. Its first entry is the constant, and stays 1."""
    for number in range(len(numbers)):
        standardised = 0.0
        if moments[number, _SQUARES] > 0 and not math.isnan(numbers[number]):
            spread = math.sqrt(moments[number, _SQUARES] / moments[number, _COUNT])
            standardised = (numbers[number] - moments[number, _MEAN]) / spread
        x[1 + number] = min(max(standardised, -CLIP), CLIP)

    for label in range(len(keys)):
        key = keys[label]
        first = 1 + len(numbers) + FEATURES_PER_KEY * label
        sightings = key_table[key, _SIGHTINGS]
        x[first + _RECENT] = key_table[key, _RECENT]
        x[first + _LONG_RUN] = key_table[key, _LONG_RUN]
        # From -1 for a new key to 0 for a familiar one.
        x[first + _SIGHTINGS] = sightings / (sightings + FAMILIAR) - 1


@numba.njit(cache=True, inline="always")
def _update_features(moments: Floats, key_table: Floats, numbers: Floats, keys: Integers, price: float) -> None:
    """Add one auction to the running statistics behind the features. `price` is its top bid over the level."""
    for number in range(len(numbers)):
        if not math.isnan(numbers[number]):
            _add_to_moments(moments, number, numbers[number])

    surprise = min(price, _OUTLIER) - 1
    for key in keys:
        key_table[key, _SIGHTINGS] += 1
        sightings = key_table[key, _SIGHTINGS]
        # A new key's prices are shrunk towards the level, as if it had been seen there once or twice before.
        recent_rate = max(1 / (sightings + 1), _RECENT_RATE)
        long_run_rate = max(1 / (sightings + 2), _LONG_RUN_RATE)
        key_table[key, _RECENT] += recent_rate * (surprise - key_table[key, _RECENT])
        key_table[key, _LONG_RUN] += long_run_rate * (surprise - key_table[key, _LONG_RUN])


@numba.njit(cache=True, inline="always")
def _add_to_moments(moments: Floats, row: int, value: float) -> None:
    """Welford's running mean and variance."""
    moments[row, _COUNT] += 1
    deviation = value - moments[row, _MEAN]
    moments[row, _MEAN] += deviation / moments[row, _COUNT]
    moments[row, _SQUARES] += deviation * (value - moments[row, _MEAN])


@numba.njit(cache=True, inline="always")
def _dot(weights: Floats, x: Floats) -> float:
    total = 0.0
    for feature in range(len(weights)):
        total += weights[feature] * x[feature]
    return total
