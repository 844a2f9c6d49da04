import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from reserve_torch.auctions import eager_auction, lazy_auction, second_price_revenue

entries = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4), st.integers(0, 5)), max_size=12)


def by_hand(bids, eager):
    """(revenue, welfare) of one auction from (bid, reserve) pairs."""
    ranked = sorted([pair for pair in bids if not eager or pair[0] >= pair[1]], key=lambda pair: -pair[0])
    if not ranked or ranked[0][0] < ranked[0][1] or ranked[0][0] == 0:
        return 0, 0
    return max(ranked[0][1], ranked[1][0] if len(ranked) > 1 else 0), ranked[0][0]


@pytest.mark.parametrize("rule", [lazy_auction, eager_auction])
@given(entries)
def test_rules_match_a_loop_with_ties_and_absent_bidders(rule, entries):
    auction, bids, reserves = torch.tensor(entries, dtype=torch.long).view(-1, 3).T
    outcome = rule(reserves.double(), bids.double(), auction, 4)
    expected = [by_hand([(b, r) for a, b, r in entries if a == number], rule is eager_auction) for number in range(4)]
    assert list(zip(outcome.revenue.tolist(), outcome.welfare.tolist(), strict=True)) == expected
    assert outcome.sold.tolist() == [welfare > 0 for _, welfare in expected]


@pytest.mark.parametrize(("reserves", "lazy", "eager"), [([8.0, 1.0, 2.0], 0, 3), ([2.0, 6.0, 1.0], 5, 3)])
def test_the_papers_examples(reserves, lazy, eager):
    arguments = torch.tensor(reserves), torch.tensor([7.0, 5.0, 3.0]), torch.zeros(3, dtype=torch.long), 1
    assert (lazy_auction(*arguments).revenue, eager_auction(*arguments).revenue) == (lazy, eager)


def test_a_shared_reserve_makes_both_rules_second_price():
    bids = torch.rand(50, 4, generator=torch.Generator().manual_seed(0))
    top, second = bids.topk(2).values.T
    for rule in (lazy_auction, eager_auction):
        outcome = rule(torch.full((200,), 0.7), bids.flatten(), torch.arange(50).repeat_interleave(4), 50)
        assert torch.equal(outcome.revenue, second_price_revenue(torch.tensor(0.7), top, second))
