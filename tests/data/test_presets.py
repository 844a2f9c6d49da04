"""The presets, on files made to each format's description. Prebid's real events are in export/test_prebid.py."""

import pytest

COMMON = ("model=constant", "data.test=0", "out=run")


def test_ad_manager(cli, metrics, tmp_path):
    lines = ["KeyPart^TimeUsec2^AdUnitId^Country^BidPrice^BidRejectionReason"]
    for i in range(50):
        bids = (("3.0", "Winner"), ("1.0", "Floor"), ("9.0", "Publisher blocked"))
        lines += [f"k{i % 2}^{1_780_000_000_000_000 + i // 2}^2170^Namibia^{price}^{reason}" for price, reason in bids]
    (tmp_path / "bids.csv").write_text("\n".join(lines))
    assert "left out 50 row" in cli("train", "data=ad_manager", "data.path=bids.csv", *COMMON).err
    assert [metrics()[key] for key in ("auctions", "revenue_oracle", "revenue_no_reserve")] == [10, 3, 1]


def test_xandr_ids_that_a_float_would_merge(cli, metrics, tmp_path):
    lines = ["date_time\tauction_id_64\tactual_bid_price\tbid_reject_reason\tbuyer_member_id\tym_floor_id"]
    for i in range(50):
        bids = ((3.0, 0, 1), (2.5, 0, 1), (1.0, 306, 2), (9.0, 101, 3))
        lines += [f"1780000000\t{2**63 - 1 - i}\t{price}\t{reason}\t{buyer}\tNULL" for price, reason, buyer in bids]
    (tmp_path / "feed.tsv").write_text("\n".join(lines))
    cli("train", "data=xandr", "data.path=feed.tsv", *COMMON)
    assert [metrics()[key] for key in ("auctions", "revenue_oracle", "revenue_no_reserve")] == [10, 3, 1]


def test_raw_ipinyou(cli, metrics, tmp_path):
    def line(i):
        cells = [
            f"id{i}",
            f"201306060001{59 - i:02}008",
            1,
            "u",
            'Mozilla/5.0 ("x", y)',
            "1.2.3.*",
            7,
            8,
            2,
            "null",
            "url",
            "null",
        ]
        return "\t".join(map(str, [*cells, "slot", 300, 250, 0, 1, 5, "c", 227, 100 - i, "k", 1458, "10006,10063"]))

    (tmp_path / "imp.txt").write_text("\n".join(map(line, range(50))))
    cli("train", "data=ipinyou", "data.path=imp.txt", *COMMON)
    assert metrics()["revenue_oracle"] == pytest.approx(95.5)
