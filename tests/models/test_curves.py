"""The contract of a `CurveModel`."""

import math

import numpy as np
import pytest
import torch

from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch, Requests
from reserve_torch.models import CurveModel, Curves, Demand, Layout, ReserveModel
from reserve_torch.models.curves.sealed import ScaledCurve

LAYOUT = Layout(numeric=("x",))
TOP_BIDS = {
    "few bids": [0.0, 0.3, 0.3, 1.5, 4.0],
    "many bids": np.geomspace(0.01, 50, 500).tolist(),
    "no bids": [0.0, 0.0, 0.0],
}
BOUNDS = [(0.0, math.inf), (0.5, math.inf), (0.5, 2.0), (0.0, 100.0), (80.0, 100.0)]


class Uniform(CurveModel):
    """The least that a subclass must write. The top bid is uniform from 0 to 1."""

    def curves(self, numeric, codes):
        fill = (1 - self.prices).clamp_min(0).expand(len(codes), -1)
        return Curves(self.prices * fill, fill)


def auctions(top_bids):
    torch.manual_seed(0)
    top = torch.tensor(top_bids, dtype=torch.float64)
    no_codes = torch.zeros(len(top), 0, dtype=torch.long)
    return Batch(torch.randn(len(top), 1), no_codes, top, second=top / 2, weight=torch.ones_like(top))


def parameter_shapes(model):
    return {name: parameter.shape for name, parameter in model.named_parameters()}


def assert_prices_suit_the_log(model, log, low, cap):
    assert model.has_prices
    assert (model.prices.diff() > 0).all()
    allowed = model.prices[model.allowed].tolist()
    assert allowed
    assert set(allowed) <= {0.0, low, cap, *log.top.tolist()}
    # A lone price is 0, whatever the bounds are.
    if len(model.prices) > 1:
        assert low <= min(allowed) <= max(allowed) <= cap
    assert set(model.predict(log).tolist()) <= set(allowed)


def test_a_bare_demand_model_gives_a_reserve_for_each_row():
    model = Demand(LAYOUT)
    reserves = model(torch.randn(3, 1), torch.zeros(3, 0, dtype=torch.long))
    assert reserves.shape == (3,)
    assert reserves.isfinite().all()
    assert not model.has_prices


@pytest.mark.parametrize(("low", "cap"), BOUNDS)
@pytest.mark.parametrize("price_points", [1, 2, 3, 4, 24])
@pytest.mark.parametrize("bids", TOP_BIDS)
def test_demand_takes_its_prices_from_a_log_and_keeps_its_shapes(bids, price_points, low, cap):
    log = auctions(TOP_BIDS[bids])
    model = Demand(LAYOUT, price_points=price_points)
    shapes_before = parameter_shapes(model)

    model.start_at(log, low, cap)

    assert parameter_shapes(model) == shapes_before
    assert len(model.prices) == price_points
    assert_prices_suit_the_log(model, log, low, cap)
    assert model.loss(log).isfinite().all()


def test_demand_with_room_to_spare_may_pick_every_bid_that_more_than_a_few_reach():
    model = Demand(LAYOUT)
    model.start_at(auctions(TOP_BIDS["few bids"]))
    assert model.prices[model.allowed].tolist() == [0.0, 0.3, 1.5]


@pytest.mark.parametrize(("low", "cap"), BOUNDS)
@pytest.mark.parametrize("bids", TOP_BIDS)
def test_any_curve_model_takes_its_prices_from_a_log(bids, low, cap):
    log = auctions(TOP_BIDS[bids])
    model = Uniform.for_data(LAYOUT, log, low, cap)
    assert_prices_suit_the_log(model, log, low, cap)


def test_a_subclass_with_only_curves_sets_reserves_and_can_be_relaxed():
    model = Uniform(LAYOUT)
    model.set_prices(torch.arange(11, dtype=torch.float64) / 10)
    log = auctions([1.0])
    assert model.price_curves is model
    assert model.predict(log).item() == 0.5
    # For a seller whose own value is c, the best reserve is (1 + c) / 2.
    assert model(log.numeric, log.codes, value=torch.tensor([0.4])).item() == 0.7

    between_prices = model.curves_at(log, torch.tensor([[0.25]], dtype=torch.float64))
    assert between_prices.fill.item() == pytest.approx(0.7)

    model.relax(1.0)
    assert model.predict(log).item() == 0


@pytest.fixture
def scaled():
    """Values that are uniform up to the scale, which is 2 for the lots of code 0 and 6 for those of code 1."""
    prices = np.arange(11) / 10
    return ScaledCurve.of_arrays(
        Layout(numeric=("x",), labels={"size": 2}),
        scale_mean=math.log(2),
        slopes=np.array([0.5]),
        label_effects=[np.log([1.0, 3.0])],
        relative=prices,
        revenue=prices * (1 - prices),
        fill=1 - prices,
        allowed=prices <= 0.8,
    )


@pytest.fixture
def lots():
    return Requests(torch.zeros(2, 1), torch.tensor([[0], [1]]))


def test_a_scaled_curve_sets_reserves_in_the_units_of_the_log(scaled, lots):
    assert scaled.predict(lots).tolist() == pytest.approx([1.0, 3.0])
    revenue, fill = scaled.curves_at(lots, torch.full((2, 1), 1.2, dtype=torch.float64))
    assert fill[:, 0].tolist() == pytest.approx([0.4, 0.8])
    assert revenue[:, 0].tolist() == pytest.approx([1.2 * 0.4, 1.2 * 0.8])

    # The first seller would like the whole scale, which is not allowed.
    lots.value = torch.tensor([2.0, 2.4], dtype=torch.float64)
    assert scaled.predict(lots).tolist() == pytest.approx([0.8 * 2, 0.7 * 6])


def test_a_scaled_curve_is_relaxed_by_a_share_of_each_reserve(scaled, lots):
    scaled.relax(0.25)
    assert scaled.predict(lots).tolist() == pytest.approx([0.75, 2.25])


def test_a_scaled_curve_has_no_list_of_prices_for_all_requests(scaled):
    assert isinstance(scaled, CurveModel)
    assert scaled.price_curves is None
    assert not scaled.is_choice
    with pytest.raises(InputError, match="of_arrays"):
        scaled.start_at(auctions([1.0]))


def test_a_scaled_curve_keeps_its_stored_format(scaled, lots):
    weights = scaled.state_dict()
    own_keys = [key for key in weights if not key.startswith("scale.")]
    assert own_keys == ["multiple", "relative", "revenue", "fill", "allowed"]
    assert scaled.describe() == {"name": "equilibrium"}

    loaded = ReserveModel.build(scaled.layout, scaled.describe()).double()
    loaded.load_weights(weights)
    assert torch.equal(loaded.predict(lots), scaled.predict(lots))
