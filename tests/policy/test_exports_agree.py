"""An export sets the reserves that `predict` does, or none."""

import numpy as np
import onnxruntime
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.export import to_onnx


def test_onnx_converts_a_seller_value_and_says_what_it_needs(cli, lots, fit):
    in_yen = pl.Series([True, False] * 150)
    per_dollar = pl.when(in_yen).then(150.0).otherwise(1.0)
    log = lots(300).with_columns(
        top=pl.col("top") * per_dollar,
        value=4.5 * per_dollar,
        ccy=pl.when(in_yen).then(pl.lit("JPY")).otherwise(pl.lit("USD")),
    )
    policy = fit(log, time="time", seller_value="value", rates={"USD": 1, "JPY": 1 / 150})
    policy.save("run")
    said = cli("export", "run=run", "format=onnx").text
    assert "reserves are in USD" in said
    assert "reads 'time' as YYYY-MM-DD HH:MM:SS" in said

    # These values are above any bid, so they are the reserves.
    requests = {"kind": ["Toys"] * 3, "value": [15_000.0, 100.0, 100.0], "ccy": ["JPY", "USD", "EUR"], "time": [""] * 3}
    session = onnxruntime.InferenceSession("run/policy.onnx")
    assert "ccy" in [needed.name for needed in session.get_inputs()]
    (served,) = session.run(None, {name: np.array(values) for name, values in requests.items()})
    assert served == pytest.approx([100, 100, np.nan], nan_ok=True)
    assert policy.predict(pl.DataFrame(requests)[:2]) == pytest.approx([100, 100])


@pytest.mark.parametrize("dear_value", [1.0, 40.0])
def test_a_table_says_how_many_lots_it_prices_under_their_value(cli, fit, dear_value):
    log = pl.DataFrame({"kind": "Toys", "top": 10.0, "value": ([1.0] * 4 + [dear_value]) * 60})
    log.write_csv("log.csv")
    fit(log, seller_value="value").save("run")
    said = cli("export", "run=run", "format=table", "fields=[kind]", "data.path=log.csv").err
    assert pl.read_csv("run/rules.csv")["reserve"].unique().to_list() == pytest.approx([10.0])
    if dear_value > 10:
        assert "under the seller's value in 20% of the lots" in said
    else:
        assert "seller's value" not in said


def test_requests_with_nested_bids_are_written_as_csv(cli, fit):
    lots = [
        {"seller": {"country": country}, "bids": [{"amount": top}]} for country, top in [("FR", 3), ("DE", 8)] * 100
    ]
    pl.DataFrame(lots).write_ndjson("log.jsonl")
    fit("log.jsonl", top_bid=None, bids="bids.amount", features=["seller.country"]).save("run")
    cli("predict", "run=run", "data.path=log.jsonl", "out=reserves.csv")
    assert pl.read_csv("reserves.csv")["reserve"].to_list() == [3, 8] * 100


def served(path, requests):
    (reserves,) = onnxruntime.InferenceSession(path).run(
        None, {name: np.array(cells) for name, cells in requests.items()}
    )
    return reserves


def test_a_label_in_another_case_or_spacing_is_the_one_known_label_that_it_matches(tmp_path):
    bids = {"Top Banner": 20.0, "Footer": 2.0, "Écran": 3.0, "id": 5.0, "ID": 7.0, "other": 21.0}
    policy = rt.fit({"slot": list(bids) * 50, "top": list(bids.values()) * 50}, top_bid="top", model="segments")
    unseen = policy.predict({"slot": "new"})[0]
    expected = {
        "footer": 2,
        " fOOter ": 2,
        "Foo ter": 2,
        "topbanner": 20,
        "écran": 3,
        "ID": 7,
        "Id": unseen,
        "": unseen,
    }
    labels = list(expected)

    to_onnx(policy, tmp_path / "policy.onnx")
    assert [policy.predict({"slot": label})[0] for label in labels] == list(expected.values())
    assert policy.predict({"slot": labels * 100}).tolist() == list(expected.values()) * 100
    assert served(tmp_path / "policy.onnx", {"slot": labels}).tolist() == list(expected.values())
    assert np.isnan(served(tmp_path / "policy.onnx", {"slot": ["Footer\t", "\u00a0Footer"]})).all()


def test_a_time_that_the_graph_cannot_read_gives_no_number(lots, fit, tmp_path):
    policy = fit(lots(600), time="time")
    to_onnx(policy, tmp_path / "policy.onnx")
    readable = ["2026-03-04 12:30:00", "2026-03-04T12:30:00.25Z", "2026-03-04T12:30:00+00:00", "2026-03-04", ""]
    unreadable = ["2026-03-04T12:30:00+09:00", "03/04/2026 12:30", "1772627400", "2026-02-29", "2026-03-04 12:30 PM"]
    requests = {"kind": ["Toys"] * 10, "time": readable + unreadable}
    reserves = served(tmp_path / "policy.onnx", requests)
    assert reserves[:5] == pytest.approx(policy.predict(pl.DataFrame(requests)[:5]))
    assert np.isnan(reserves[5:]).all()
