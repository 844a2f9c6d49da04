import numpy as np
import polars as pl
import pytest
import torch

from reserve_torch import FloorExperiment, InputError, ReserveWarning
from reserve_torch.simulation import FirstPriceMarket
from reserve_torch.studies.ascent import ClimbSettings, climb

MARKET = FirstPriceMarket()


def day(experiment, seed, auctions=300, scale=1.0):
    arms = experiment.propose()
    log = arms[np.arange(len(arms)).repeat(auctions)]
    bids = MARKET.bids(torch.tensor(log["floor"].to_numpy()) / scale, torch.Generator().manual_seed(seed))
    return log.with_columns(bid=bids.numpy() * scale)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"response": "bounded", "scale": 1e6},
        {"response": "equilibrium", "scale": 1e-4},
        {"response": "none"},
        {"response": {"perfect": 0.7, "none": 0.3}},
        {"values": "lognormal"},
    ],
)
@pytest.mark.parametrize("from_above", [False, True])
def test_defaults_reach_98_percent_in_capped_steps(settings, from_above):
    market = FirstPriceMarket(**settings)
    result = climb(market, ClimbSettings(repeats=2, start=3 * market.highest_value if from_above else None), seed=0)
    assert result.share[-1].min() >= 0.98
    assert result.trace.floor.log().diff(dim=0).abs().max() <= np.log(1.5) + 1e-9
    assert (result.trace.low < result.trace.high).all()


def test_the_path_does_not_depend_on_the_unit():
    floors = []
    for scale in (1.0, 2.0**20):
        experiment = FloorExperiment({"a": 0.2 * scale})
        for seed in range(6):
            experiment.observe(day(experiment, seed, scale=scale))
        floors.append(experiment.floors["a"] / scale)
    assert floors[0] == pytest.approx(floors[1])


def test_floors_and_arms_keep_to_their_bounds():
    experiment = FloorExperiment({"a": 5.0, "b": 0.01}, min_reserve=0.2, max_reserve=0.35)
    for seed in range(10):
        assert experiment.propose()["floor"].is_between(0.2, 0.35).all()
        experiment.observe(day(experiment, seed))
    assert min(experiment.floors.values()) > 0.3


def test_a_thin_segment_holds_until_its_data_adds_up():
    experiment = FloorExperiment({"a": 0.2})
    arms = experiment.propose()
    assert experiment.observe(day(experiment, 0, auctions=20)) == {"a": "held"}
    assert experiment.propose().equals(arms)
    assert experiment.observe(day(experiment, 1, auctions=20)) == {"a": "updated"}


def test_a_log_counts_once_in_any_order_and_across_a_restart(tmp_path):
    experiment = FloorExperiment({"a": 0.2, "b": 0.7})
    log = day(experiment, 0)
    experiment.observe(log)
    experiment.save(tmp_path / "state.json")
    restarted = FloorExperiment.load(tmp_path / "state.json")
    with pytest.warns(ReserveWarning, match="observed before"):
        restarted.observe(log.reverse().to_dict(as_series=False))
    for one in (experiment, restarted):
        one.observe(day(one, 1))
    assert restarted.propose().equals(experiment.propose())


def test_a_new_segment_starts_from_its_logged_floor():
    experiment = FloorExperiment({"a": 0.2})
    outcome = experiment.observe(pl.DataFrame({"segment": "007", "floor": 2.0, "bid": [None, 2.5, 0.0]}))
    assert (outcome, experiment.floors) == ({"a": "held", "007": "new"}, {"a": 0.2, "007": 2.0})


@pytest.mark.parametrize("floor", [0, -1, float("nan"), "1"])
def test_a_bad_start_is_refused(floor):
    with pytest.raises(InputError, match="starting floor of 'a'"):
        FloorExperiment({"a": floor})
