"""Going on from an earlier run."""

import numpy as np
import polars as pl
import pytest
import torch

import reserve_torch as rt
from reserve_torch.features.encoder import Layout
from reserve_torch.models import MLP, Demand, Linear
from reserve_torch.models.growing import grown

PRICES = {"cheap": 1.0, "middle": 2.0, "dear": 4.0, "new": 8.0}
QUICK = {"max_epochs": 8}


def week(slots, level=1.0, seed=0, rows=2000):
    rng = np.random.default_rng(seed)
    slot = rng.choice(slots, rows)
    bid = level * np.vectorize(PRICES.get)(slot) * rng.uniform(1, 1.2, rows)
    return pl.DataFrame({"slot": slot, "bid": bid})


@pytest.mark.parametrize("model", ["segments", "linear", "mlp", "kernel", "demand"])
def test_it_takes_in_a_new_label_and_a_new_level_and_keeps_a_label_that_is_absent(model):
    old = rt.fit(week(["cheap", "middle", "dear"]), top_bid="bid", model=model, trainer=QUICK, max_reserve=100)
    before = old.predict({"slot": list(PRICES)})
    new = rt.fit(week(["cheap", "middle", "new"], level=0.5, seed=1, rows=4000), init=old, test=0.2)
    shares = new.predict({"slot": list(PRICES)}) / (0.5 * np.array(list(PRICES.values())))
    assert shares[[0, 1, 3]] == pytest.approx(1, abs=0.15)
    assert shares[2] == pytest.approx(1, abs=0.35)
    assert (new.model.name, new.bounds.max_reserve) == (model, 100)
    assert new.metrics["verdict_over_init"] == "gain"
    assert (old.predict({"slot": list(PRICES)}) == before).all()


@pytest.mark.parametrize("kind", [Linear, MLP, Demand])
def test_a_grown_model_prices_a_new_code_as_an_unseen_one(kind):
    torch.manual_seed(0)
    model = kind(Layout(numeric=("x",), labels={"a": 3, "b": 4})).eval()
    for weights in model.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    larger = grown(model, Layout(numeric=("x",), labels={"a": 5, "b": 6})).eval()
    numeric = torch.randn(30, 1)
    codes = torch.cartesian_prod(torch.arange(5), torch.arange(6))
    assert torch.equal(larger(numeric, codes), model(numeric, codes * (codes < torch.tensor([3, 4]))))


def test_the_comparison_is_on_the_same_auctions_and_can_go_against_the_new_policy():
    keys = {"top_bid": "bid", "time": "time", "model": "segments"}
    old = rt.fit(week(["cheap", "dear"]).with_row_index("time"), **keys)
    # Prices double for a while, and are back to normal in the auctions that are held out.
    later = pl.concat([week(["cheap", "dear"], 2, 1, 1600), week(["cheap", "dear"], 1, 2, 400)]).with_row_index(
        "time", 5000
    )
    with pytest.warns(rt.ReserveWarning, match="earns less than the earlier policy"):
        metrics = rt.fit(later, init=old, test=0.2).metrics
    assert metrics["revenue_init"] == pytest.approx(rt.evaluate(old, later[1600:])["revenue"])
    assert metrics["verdict_over_init"] == "loss"


def test_what_the_earlier_run_learnt_from_proves_nothing_of_the_later():
    first = week(["cheap", "dear"])
    old = rt.fit(first, top_bid="bid", model="segments")
    with pytest.warns(rt.ReserveWarning, match="The earlier run learnt from some"):
        assert rt.fit(first, init=old, test=0.2).metrics["verdict"] == "unproven"
    new = rt.fit(week(["cheap", "dear"], seed=1), init=old, test=0.2)
    assert new.metrics["verdict"] == "gain"
    with pytest.warns(rt.ReserveWarning, match="trained or chosen on auctions of this log"):
        assert rt.evaluate(new, first)["verdict"] == "unproven"


def test_an_earlier_run_that_does_not_know_its_auctions_proves_nothing():
    old = rt.fit(week(["cheap", "dear"]), top_bid="bid", model="segments")
    old.provenance = old.provenance.replace(seen=None)
    with pytest.warns(rt.ReserveWarning, match="does not record which auctions"):
        assert rt.fit(week(["cheap", "dear"]), init=old, test=0.2).metrics["verdict"] == "unproven"


def test_a_log_of_new_labels_alone_says_nothing_of_the_old_ones_prices():
    old = rt.fit(week(["cheap", "dear"]), top_bid="bid", model="segments")
    requests = {"slot": ["cheap", "dear"]}
    assert rt.fit(week(["new"], seed=1), init=old).predict(requests) == pytest.approx(old.predict(requests))


def test_the_command_keeps_the_columns_and_the_default_choice(cli, log, data_keys, metrics):
    cli("train", *data_keys, "trainer.max_epochs=2", "min_reserve=0.1", "out=old")
    log.with_columns(pl.col("b1", "b2") * 1.5, pl.col("score") * 1.01).write_csv("next.csv")
    result = cli("train", "init=old", "data.path=next.csv", "model=kernel", "out=run")
    assert "It beats the earlier policy" in result.out
    assert "model has no effect: init has settled it" in result.err
    assert metrics()["model"] == metrics("old")["model"]
    assert rt.load("run").bounds.min_reserve == 0.1
    assert "needs data.path" in cli("train", "init=old", "out=other", status=2).err


class Net(torch.nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.table = torch.nn.Embedding(layout.labels["slot"], 1)
        torch.nn.init.zeros_(self.table.weight)

    def forward(self, numeric, codes):
        return self.table(codes[:, 0])


def test_a_model_of_ones_own_goes_on_without_the_new_labels():
    old = rt.fit(week(["cheap", "middle"]), top_bid="bid", model=Net, trainer=QUICK)
    with pytest.warns(rt.ReserveWarning, match="no room for this log's new labels"):
        new = rt.fit(week(["cheap", "middle"] * 20 + ["new"], level=3, seed=1), init=old)
    assert new.predict({"slot": ["middle"]}) == pytest.approx(3 * old.predict({"slot": ["middle"]}), rel=0.15)


def test_reserves_that_a_fill_target_lowered_are_not_taken_for_a_rise_in_prices():
    def with_low_bids(log):
        return log.with_columns(pl.col("bid") * np.where(np.arange(len(log)) % 5 == 0, 0.4, 1))

    first = with_low_bids(week(["cheap", "middle", "dear"]))
    old = rt.fit(first, top_bid="bid", model="segments", min_fill_rate=0.95)
    new = rt.fit(with_low_bids(week(["cheap", "middle"], seed=1)), init=old)
    assert new.predict({"slot": ["dear"]}) == pytest.approx(old.predict({"slot": ["dear"]}), rel=0.2)
    assert (new.predict(first) <= first["bid"].to_numpy()).mean() > 0.9


def test_a_new_label_does_not_raise_the_reserves_where_no_warm_start_would_lower_them():
    def noisy(log):
        return log.with_columns(pl.col("bid") * np.random.default_rng(0).lognormal(0, 0.5, len(log)))

    keys = {"model": "linear", "loss": "convex", "solver": {"name": "gradient", "warm_start": False}}
    old = rt.fit(noisy(week(["cheap", "middle"])), top_bid="bid", **keys)
    new = rt.fit(noisy(week(["cheap", "middle"] * 50 + ["dear"], seed=1)), init=old, trainer={"max_epochs": 1})
    requests = {"slot": ["cheap", "middle"]}
    assert new.predict(requests) == pytest.approx(old.predict(requests), rel=0.3)


def test_the_seed_alone_decides_the_weights_of_new_atoms():
    old = rt.fit(week(["cheap", "middle"]), top_bid="bid", model="demand", trainer={"max_epochs": 1})
    round_prices = week(["cheap", "middle"], seed=1).with_columns(pl.col("bid").round(1))
    callers_state = torch.get_rng_state()
    first = rt.fit(round_prices, init=old).model
    assert torch.equal(torch.get_rng_state(), callers_state)
    torch.rand(1)
    second = rt.fit(round_prices, init=old).model
    assert first.settings.atoms > old.model.settings.atoms
    assert torch.equal(first.top.weight, second.top.weight)


@pytest.mark.parametrize(("odd_bids", "is_anew"), [(4, False), (30, True)])
def test_a_few_odd_bids_do_not_throw_the_earlier_network_away(caplog, odd_bids, is_anew):
    old = rt.fit(week(["cheap", "dear"]), top_bid="bid", model="demand")
    newer = week(["cheap", "dear"], seed=1, rows=200)
    newer = newer.with_columns(pl.col("bid") * np.where(np.arange(200) < odd_bids, 0.01, 1))
    with caplog.at_level("INFO", logger="reserve_torch"):
        rt.fit(newer, init=old)
    assert ("trained anew" in caplog.text) == is_anew
