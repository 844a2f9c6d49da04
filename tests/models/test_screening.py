"""Many rows are priced in float32 first, and still get the reserves of float64."""

import numpy as np
import polars as pl
import pytest
import torch

import reserve_torch as rt
from reserve_torch.features.batch import Batch
from reserve_torch.models import Demand, Layout
from reserve_torch.models.curves.segment_demand import SegmentDemand

ROWS = 60_000


def lots(rows, seed, unit=1.0):
    """The second bid is close to the top one, so that the revenue curve is flat and close calls are common."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(rows)
    top = unit * rng.lognormal(x, 0.4)
    return pl.DataFrame({"x": x, "top": top, "second": top * rng.beta(5, 2, rows), "value": 0.3 * unit * np.exp(x)})


def fitted(unit=1.0, **keys):
    columns = {"top_bid": "top", "second_bid": "second", "features": ["x"]}
    return rt.fit(lots(2000, 0, unit), **columns, model="demand", trainer={"max_epochs": 3}, **keys)


def in_float64(policy, requests):
    return np.concatenate([policy.predict(part) for part in requests.iter_slices(4000)])


@pytest.mark.parametrize(
    ("unit", "keys"),
    [(1.0, {}), (1e-6, {}), (1e9, {"seller_value": "value"}), (1.0, {"min_fill_rate": 0.99, "max_reserve": 2.0})],
)
def test_the_reserves_are_those_of_float64(unit, keys, monkeypatch):
    policy = fitted(unit, **keys)
    requests = lots(ROWS, 1, unit)
    expected = in_float64(policy, requests)

    rows_in = {torch.float32: 0, torch.float64: 0}
    curves = Demand.curves

    def counted(model, numeric, codes):
        rows_in[numeric.dtype] += len(numeric)
        return curves(model, numeric, codes)

    monkeypatch.setattr(Demand, "curves", counted)
    assert np.array_equal(policy.predict(requests), expected)
    assert rows_in[torch.float32] == ROWS
    assert 0 < rows_in[torch.float64] < ROWS


def test_coarser_products_that_the_caller_allows_change_nothing():
    policy = fitted()
    requests = lots(10_000, 1)
    expected = in_float64(policy, requests)
    with torch.autocast("cpu"):
        assert np.array_equal(policy.predict(requests), expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert np.array_equal(policy.predict(requests), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("by", [("slot",), ("slot", "x")])
def test_a_blend_with_segments_gets_the_reserves_of_float64(by):
    torch.manual_seed(0)
    rows = 20_000
    # Tenths have no exact float32, and many of them lie on a knot.
    numeric = torch.stack([torch.randint(-20, 20, (rows,)).double() / 10, torch.randn(rows).double()], 1)
    codes = torch.randint(5, (rows, 1))
    top = (numeric[:, 0] + codes[:, 0] / 5 + torch.randn(rows) / 3).exp().round(decimals=1)
    auctions = Batch(numeric, codes, top, second=top / 2, weight=torch.ones_like(top))
    network = Demand.for_data(Layout(numeric=("x", "y"), labels={"slot": 5}), auctions)
    blend = SegmentDemand.around(network, auctions, by, prior=300.0).double().requires_grad_(False)
    assert torch.equal(blend.predict(auctions), blend(numeric, codes))
