"""An exported ONNX graph gives what `predict` gives."""

import numpy as np
import onnx
import onnxruntime
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.data.reader import read_log
from reserve_torch.export.onnx import check_onnx, onnx_inputs, to_onnx
from reserve_torch.models.average import Average
from reserve_torch.models.curves.segment_demand import SegmentDemand
from reserve_torch.simulation import BidderMarket, FirstPriceMarket, SearchMarket

QUICK = {"max_epochs": 2}


def exported(policy):
    """An onnxruntime session for the policy's graph, which has passed the export's own check."""
    content = to_onnx(policy)
    check_onnx(content, policy)
    assert b"reserve_torch/" not in content, "The file holds paths of this machine."
    session = onnxruntime.InferenceSession(content)
    assert [output.name for output in session.get_outputs()] == ["reserve"]
    return session


def served_reserves(session, frame):
    (reserves,) = session.run(None, onnx_inputs(session, frame))
    return reserves


def input_types(session):
    return {column.name: column.type for column in session.get_inputs()}


@pytest.mark.parametrize(
    "choice",
    [
        {"model": "constant"},
        {"model": "linear"},
        {"model": "mlp"},
        {"model": "kernel"},
        {"model": {"name": "kernel", "kernel": "polynomial", "degree": 3, "link": "log"}},
        {"solver": "online", "group": "size"},
    ],
    ids=str,
)
def test_the_graph_matches_predict(log, columns, choice):
    policy = rt.fit(log, **columns, **choice, min_reserve=0.1, max_reserve=6.1, trainer=QUICK)
    session = exported(policy)
    reserves = served_reserves(session, log)
    assert np.allclose(reserves, policy.predict(log), rtol=1e-10, atol=0)
    assert input_types(session) == {"score": "tensor(double)", "slot": "tensor(string)", "size": "tensor(string)"}


@pytest.mark.parametrize("model", ["demand", {"name": "segments", "by": ["slot", "score", "weekday of time"]}], ids=str)
def test_reserves_stay_exactly_on_price_atoms(log, columns, model):
    policy = rt.fit(log, **columns, time="time", model=model, trainer=QUICK)
    session = exported(policy)
    reserves = served_reserves(session, log)
    assert np.array_equal(reserves, policy.predict(log))
    is_on_top_bid = reserves == log["b1"].to_numpy()
    assert is_on_top_bid.mean() > 0.3
    assert input_types(session)["time"] == "tensor(string)"


def test_the_blends_of_auto(log, columns):
    policy = rt.fit(log, **columns, model="demand", trainer=QUICK)
    mlp = rt.fit(log, **columns, model="mlp", trainer=QUICK)
    auctions = policy.batch(read_log(policy.spec, log).collect())
    blend = SegmentDemand.around(policy.model, auctions, ("slot", "score"), 30.0)
    policy.model = Average.over(blend, mlp.model).double()
    reserves = served_reserves(exported(policy), log)
    assert np.allclose(reserves, policy.predict(log), rtol=1e-10, atol=0)


@pytest.mark.parametrize(
    ("market", "keys"),
    [
        (BidderMarket(auctions=800), {"auction": "eager", "model": "constant"}),
        (SearchMarket(auctions=300), {"auction": "gsp", "model": "constant", "quality": "quality"}),
        (FirstPriceMarket(auctions=3000), {"auction": "first_price", "model": "demand"}),
        (FirstPriceMarket(auctions=300), {"model": "constant", "features": [], "floor": None}),
    ],
    ids=["eager", "gsp", "first price", "no features"],
)
def test_other_auction_kinds(market, keys):
    frame = market.log().with_columns(quality=pl.lit(2.0), rows=0)
    policy = rt.fit(frame, **market.columns | keys, trainer=QUICK)
    reserves = served_reserves(exported(policy), frame)
    assert np.array_equal(reserves, policy.predict(frame))


def test_the_self_check_catches_a_wrong_graph(log, columns):
    policy = rt.fit(log, **columns, model="constant")
    content = to_onnx(policy)
    # Rounding to float32 is enough to move the reserve off its price atom.
    policy.model.value = policy.model.value.float().double()
    with pytest.raises(RuntimeError, match="where predict gives"):
        check_onnx(content, policy)


def test_the_self_check_prints_nothing(log, columns, capfd):
    policy = rt.fit(log, **columns, model="demand", trainer=QUICK)
    content = to_onnx(policy)
    capfd.readouterr()
    check_onnx(content, policy)
    assert capfd.readouterr().err == ""


def test_no_transpose_feeds_a_product_since_older_runtimes_cannot_load_that_in_doubles(log, columns):
    nodes = onnx.load_from_string(to_onnx(rt.fit(log, **columns, model="demand", trainer=QUICK))).graph.node
    transposed = {node.output[0] for node in nodes if node.op_type == "Transpose"}
    assert transposed
    assert not any(transposed.intersection(node.input) for node in nodes if node.op_type == "MatMul")
