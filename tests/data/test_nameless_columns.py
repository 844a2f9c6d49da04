"""Columns without a name of their own, in a log whose features are not listed."""

import pytest

import reserve_torch as rt


@pytest.mark.parametrize(
    ("header", "ending", "features"),
    [
        ("slot,bid,", "", ("slot",)),
        ("slot,bid,", "late", ("slot",)),
    ],
)
def test_the_log_is_read(tmp_path, header, ending, features):
    rows = [f"{slot},{bid},{ending}" for slot, bid in [("home", 4), ("news", 1.5)] * 50]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    policy = rt.fit(tmp_path / "log.csv", top_bid="bid", model="segments")
    assert policy.features == features
    requests = dict.fromkeys(features, [ending] * 2) | {"slot": ["home", "news"]}
    assert policy.predict(requests).tolist() == [4, 1.5]
