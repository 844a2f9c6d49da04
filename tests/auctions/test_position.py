import pytest
import torch

from reserve_torch.auctions import equilibrium_bids, gsp_revenue, recover_values, vcg_revenue

CTR = torch.tensor([1.0, 0.6, 0.25], dtype=torch.float64)


def draw(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def welfare(values, reserve):
    """The seller keeps a slot at the reserve when no one beats it."""
    ranked = sorted([*values, *[reserve] * len(CTR)], reverse=True)
    return sum(rate * value for rate, value in zip(CTR.tolist(), ranked, strict=False))


@pytest.mark.parametrize("bidders", [1, 2, 5])
def test_vcg_charges_each_winner_the_harm_to_the_others(bidders):
    for values, reserve in zip(draw(30, bidders).tolist(), draw(30, seed=1).tolist(), strict=True):
        ranked = sorted(values, reverse=True)
        payments = [
            welfare(ranked[:slot] + ranked[slot + 1 :], reserve) - (welfare(ranked, reserve) - CTR[slot] * value)
            for slot, value in enumerate(ranked[: len(CTR)])
            if value >= reserve
        ]
        assert vcg_revenue(CTR.new_tensor(reserve), CTR.new_tensor(values), CTR) == pytest.approx(float(sum(payments)))


@pytest.mark.parametrize("bidders", [2, 3, 6])
@pytest.mark.parametrize("weighted", [False, True])
def test_equilibrium_earns_what_vcg_does_and_gives_its_values_back(bidders, weighted):
    values, reserve = draw(200, bidders), draw(200, seed=1) / 2
    quality = 0.5 + draw(200, bidders, seed=2) if weighted else None
    bids = equilibrium_bids(reserve, values, CTR, quality)
    assert torch.allclose(gsp_revenue(reserve, bids, CTR, quality), vcg_revenue(reserve, values, CTR, quality))
    recovered, consistent = recover_values(reserve, bids, CTR, quality)
    assert consistent.all()
    assert torch.allclose(recovered, values)


def test_no_bidder_envies_another_slot_at_its_price():
    values = draw(100, 5).sort(descending=True).values
    prices = equilibrium_bids(values.new_zeros(()), values, CTR)[:, 1:4]
    utility = CTR * (values[:, :, None] - prices[:, None, :])
    own = torch.cat([utility[:, :3].diagonal(dim1=1, dim2=2), torch.zeros(100, 2)], 1)
    assert (own >= utility.amax(2) - 1e-12).all()


def test_bids_that_fit_no_equilibrium_are_flagged_and_put_in_order():
    # The third bid implies a value of 7.71 and the second only 5.15.
    values, consistent = recover_values(CTR.new_zeros(()), CTR.new_tensor([9.0, 5.0, 4.9, 1.0]), CTR)
    assert not consistent
    assert values.tolist() == pytest.approx([9.0, 5.15, 5.15, 1.0])
