"""The constant reserve that a model is measured against. Where prices move, a stale one is too easy to beat.

So a timed log gives several constants, each the best on a part of its end. The rival is the one that earns the most on
the scored auctions. That is hindsight, in the constant's favour.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch

from reserve_torch.data.log import Log
from reserve_torch.features.batch import Batch
from reserve_torch.policy import Policy

_WINDOWS = (1 / 4, 1 / 16, 1 / 64)
"""Shares of a log, counted from its end."""
_FEWEST_IN_A_WINDOW = 50
_COMPARED_AUCTIONS = 50_000


def window_sizes(auctions: int) -> list[int]:
    """How many of a log's latest auctions each window holds."""
    return [max(round(window * auctions), _FEWEST_IN_A_WINDOW) for window in _WINDOWS]


def with_constants(policy: Policy, prices: Batch) -> Policy:
    """The policy with the best constant on these auctions and, if they are in order of time, on each window."""

    def best_on_the_last(size: int) -> float:
        latest = torch.arange(max(0, len(prices) - size), len(prices), device=prices.device)
        auctions = prices if size == len(prices) else prices.take(latest)
        return policy.mechanism.best_constant(auctions, policy.bounds.min_reserve, policy.bounds.cap)

    sizes = window_sizes(len(prices)) if policy.spec.time else []
    return replace(policy, constant=best_on_the_last(len(prices)), recent_constants=tuple(map(best_on_the_last, sizes)))


def with_fresh_constants(periods: Sequence[tuple[Policy, Log]]) -> list[Policy]:
    """The policies, each with the constant of the one window that does best on all their logs together."""
    if not all(policy.recent_constants for policy, _ in periods):
        return [policy for policy, _ in periods]
    totals = torch.stack([_earnings(policy, log) for policy, log in periods]).sum(0)
    best = int(totals.nan_to_num().argmax())
    return [replace(policy, constant=_constants(policy)[best], recent_constants=()) for policy, _ in periods]


def _constants(policy: Policy) -> tuple[float, ...]:
    return (policy.constant, *policy.recent_constants)


def _earnings(policy: Policy, log: Log) -> torch.Tensor:
    """What each of the policy's constants earns on the whole log."""
    auctions = policy.batch(log.sample(_COMPARED_AUCTIONS))
    own_value = policy.mechanism.lowest_reserve(auctions)
    means = []
    for constant in _constants(policy):
        reserve = policy.bounds.apply(auctions.top.new_full((len(auctions.codes),), constant), own_value)
        means.append(auctions.weighted_mean(policy.mechanism.settle(reserve, auctions).revenue))
    return len(log) * torch.tensor(means, dtype=torch.float64)
