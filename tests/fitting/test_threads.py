"""A run on many threads gives what it does on one."""

import pytest

import reserve_torch as rt
from reserve_torch._core.threads import in_threads
from reserve_torch.simulation.goods import TitleMarket


def use_threads(monkeypatch):
    for module in ("_core.threads", "data.log"):
        monkeypatch.setattr(f"reserve_torch.{module}.thread_count", lambda: 4)


@pytest.mark.parametrize("stream", [False, True], ids=["in memory", "streamed"])
def test_the_policy_is_the_same(log, columns, tmp_path, monkeypatch, stream):
    monkeypatch.setattr("reserve_torch.data.shards.SHARD_BYTES", 20_000)
    monkeypatch.setattr("reserve_torch.data.log.BLOCK_AUCTIONS", 128)
    log.with_columns(title=TitleMarket(auctions=len(log)).log()["title"]).write_parquet(tmp_path / "log.parquet")

    def fit():
        keys = {"time": "time", "text": ["title"], "model": "segments", "stream": stream, "test": 0.2}
        policy = rt.fit(tmp_path / "log.parquet", **columns, **keys)
        return policy.describe(), policy.predict(log.with_columns(title=log["slot"])).tolist()

    expected = fit()
    use_threads(monkeypatch)
    monkeypatch.setattr("reserve_torch.data.schema._LABELS_A_THREAD", 100)
    monkeypatch.setattr("reserve_torch.features.encoder._BLOCK_ROWS", 100)
    assert fit() == expected


def test_the_first_items_error_is_the_one_raised(monkeypatch):
    use_threads(monkeypatch)
    with pytest.raises(ValueError, match="first"):
        in_threads(int, ["1", "first", "second"])
