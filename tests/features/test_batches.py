"""Cutting encoded auctions into batches."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import DataSpec
from reserve_torch.features.encoder import Encoder
from reserve_torch.features.loader import Batches, EncodedLog
from reserve_torch.losses import SmoothedLoss
from reserve_torch.mechanisms import build_mechanism
from reserve_torch.simulation import BidderMarket


def test_ragged_batches_keep_each_auction_whole():
    log = read_log(DataSpec(**BidderMarket.columns), BidderMarket(auctions=50).log(), personal=True, keep_bids=True)
    auctions = log.collect()
    encoder = Encoder.fit(auctions, log.schema)
    order = torch.randperm(50, generator=torch.Generator().manual_seed(0))
    shuffled = encoder.batch(auctions).take(order)

    for part, index in zip(shuffled.split(16), order.split(16), strict=True):
        expected = encoder.batch(auctions[index.numpy()])
        for name in ("bids", "codes", "count", "top"):
            assert torch.equal(getattr(part, name), getattr(expected, name)), name


@pytest.mark.parametrize(("capacity", "epochs"), [(1000, 1), (200, 5)], ids=["in memory", "streamed"])
def test_a_pass_shows_each_auction_once_in_shuffled_order(monkeypatch, capacity, epochs):
    monkeypatch.setattr("reserve_torch.data.log.BLOCK_AUCTIONS", 100)
    monkeypatch.setattr("reserve_torch.features.loader.BLOCK_AUCTIONS", 100)
    log = read_log(DataSpec(top_bid="b1"), {"b1": np.arange(1000.0)})
    rows = EncodedLog(log, Encoder().batch)
    rows.capacity = capacity
    batches = Batches(rows, batch_size=64, seed=0, device=torch.device("cpu"))

    seen = []
    for _ in range(epochs):
        for batch in batches:
            seen += batch.top.tolist()
    epoch = len(seen) // epochs
    once = [top for first in range(0, len(seen), epoch) for top in seen[first : first + capacity]]
    assert sorted(once) == list(range(1000))
    assert once != sorted(once)
    assert epoch == 64 * math.ceil(capacity / 64)
    assert seen[capacity:epoch] == seen[: epoch - capacity]


def numbered_bids(counts):
    """Auction n has the bids 1000·n + 1 and up, and each bid is also its own feature."""
    auction = np.repeat(np.arange(len(counts)), counts)
    bid = 1000.0 * auction + np.concatenate([np.arange(count) + 1 for count in counts])
    spec = DataSpec(auction_id="auction", bid="bid", bidder="bidder", features=("x",))
    frame = {"auction": auction, "bid": bid, "bidder": (bid % 1000).astype(str), "x": bid}
    log = read_log(spec, frame, personal=True, keep_bids=True)
    return EncodedLog(log, Encoder.fit(log.collect(), log.schema).batch)


@pytest.mark.parametrize("has_room", [True, False])
def test_padding_gives_batches_one_shape_and_loses_no_bid(monkeypatch, has_room):
    if not has_room:
        monkeypatch.setattr("reserve_torch.features.loader._room_for_bids", lambda count, auctions: 1)
    counts = np.random.default_rng(0).integers(1, 30, 200)
    rows = numbered_bids(counts)
    features_of_bid = dict(zip(rows.sample.bids.tolist(), rows.sample.numeric.tolist(), strict=True))
    batches = Batches(rows, batch_size=16, seed=0, device=torch.device("cpu"))

    shapes = set()
    for batch in [*batches, *batches, *batches]:
        shapes.add((batch.bids.shape, batch.numeric.shape, batch.codes.shape, batch.top.shape))
        bids, auction_of_bid = batch.ragged()
        for place, top in enumerate(batch.top.tolist()):
            real = bids[(auction_of_bid == place) & (bids > 0)]
            assert real.tolist() == [top - rank for rank in range(counts[int(top // 1000)])]
        assert batch.numeric[bids > 0].tolist() == [features_of_bid[bid] for bid in bids[bids > 0].tolist()]
    assert len(shapes) == 1 or not has_room


@pytest.mark.parametrize("auction", ["lazy", "eager", "gsp"])
def test_padding_changes_no_auctions_loss(auction):
    mechanism = build_mechanism(auction)
    sample = numbered_bids([3, 1, 4, 1, 2, 6]).sample
    if not mechanism.personal:
        sample = replace(sample, personal=False, numeric=sample.top[:, None], codes=sample.codes[:6])
    index = torch.tensor([[2, 1], [5, 3]])

    def losses(batch):
        reserve = 2 + batch.numeric[:, 0].sin()
        return mechanism.loss(SmoothedLoss(), reserve, batch, unit=torch.tensor(1000.0)).tolist()

    assert losses(sample.take_padded(index, 9)) == losses(sample.take(index.flatten()))


def test_a_batch_is_no_larger_than_the_log():
    rows = EncodedLog(read_log(DataSpec(top_bid="b1"), {"b1": np.arange(30.0)}), Encoder().batch)
    (batch,) = Batches(rows, batch_size=4096, seed=0, device=torch.device("cpu"))
    assert sorted(batch.top.tolist()) == list(range(30))


@pytest.mark.parametrize(
    ("auctions", "on_cpu", "on_cuda"),
    [(300, 32, 32), (32_000, 1000, 1000), (320_000, 4000, 10_000), (50_000_000, 4000, 16_384)],
)
def test_cuda_gets_larger_batches_only_on_a_large_log(auctions, on_cpu, on_cuda):
    rows = EncodedLog(range(auctions), Encoder().batch)
    assert rows.usual_batch_size(torch.device("cpu")) == on_cpu
    assert rows.usual_batch_size(torch.device("cuda")) == on_cuda


def test_short_epochs_go_through_a_log_in_memory_before_any_auction_comes_again(monkeypatch):
    monkeypatch.setattr("reserve_torch.features.loader.EPOCH_AUCTIONS", 200)
    log = read_log(DataSpec(top_bid="b1"), {"b1": np.arange(1000.0)})
    batches = Batches(EncodedLog(log, Encoder().batch), batch_size=50, seed=0, device=torch.device("cpu"))
    first_pass, second_pass = (
        [top for _ in range(5) for batch in batches for top in batch.top.tolist()] for _ in range(2)
    )
    assert sorted(first_pass) == sorted(second_pass) == list(range(1000))
    assert first_pass != second_pass
