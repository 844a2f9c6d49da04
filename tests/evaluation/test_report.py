import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

pytestmark = pytest.mark.renders_charts


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_self_contained_and_keeps_users_text_as_text(cli, log, tmp_path):
    name, value = "<b>$slot$</b>", "<script>alert('[red]{{ 7 }}')</script>"
    log.with_columns(pl.col("slot").replace("home", value)).rename({"slot": name}).write_csv(tmp_path / "log.csv")
    cli(
        "train",
        "data.path=log.csv",
        "data.top_bid=b1",
        "data.second_bid=b2",
        f"data.features=[{name},score]",
        "model=demand",
        "trainer.max_epochs=4",
        "out=run",
    )
    page = Page(tmp_path / "run/report.html")
    assert name in page.text
    assert value in page.text
    assert not {"script", "b", "link"} & page.tags
    assert len(page.links) == 6
    assert all(link.startswith("data:image/png") for link in page.links)
    titles = (
        "The gain is real",
        "Results",
        "Revenue against fill",
        "Reserves and bids",
        "Where the gain",
        "Which features",
        "Demand curves",
        "Training",
        "What was assumed",
    )
    assert [page.text.index(title) for title in titles] == sorted(page.text.index(title) for title in titles)


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        (
            ["auction=eager", "model=constant"],
            ["Lazy, lazy-optimal", "Eager, monopoly", "Eager, this model's", "Planning an A/B test"],
        ),
        (["auction=gsp", "model=segments"], ["top bidder's value cannot be recovered"]),
        (["solver=online", "market=drift"], ["Lift over time", "Lift by publisher", "One-shot rule"]),
        (
            ["market.floor=2", "model=constant", "trainer.max_epochs=1"],
            ["Logged floors", "below the logged floor"],
        ),
        (
            ["auction=first_price", "data.floor=floor", "trainer.max_epochs=2"],
            ["randomised floors", "Demand curves"],
        ),
        (
            ["auction=first_price", "data.floor=floor", "auction.response=mixture", "model=constant"],
            ["If the 'mixture' response model holds"],
        ),
        (["auction=first_price", "ascent.rounds=5", "ascent.repeats=3"], ["Round by round"]),
        (["model=constant", "data.test=0"], ["validation auctions", "lean high"]),
    ],
    ids=lambda value: value[0],
)
def test_each_kind_of_run_reports_its_own(cli, tmp_path, arguments, phrases):
    cli("train", *arguments, "market.auctions=3000", "out=run")
    text = Page(tmp_path / "run/report.html").text
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_misleading_test_of_eager_reserves_is_warned_of(cli, tmp_path):
    bids = np.random.default_rng(0).random(60_000)
    pl.DataFrame({"id": np.arange(60_000) // 3, "who": np.arange(60_000) % 3, "bid": bids}).write_parquet(
        tmp_path / "log.parquet"
    )
    keys = "data.path=log.parquet", "data.auction_id=id", "data.bid=bid", "data.bidder=who"
    assert "of the bidders would show a loss" in cli("train", *keys, "auction=eager", "model=constant", "out=run").err


def test_the_features_that_matter_are_found_among_hundreds(cli, tmp_path):
    rng = np.random.default_rng(0)
    noise = {f"noise{number}": rng.standard_normal(3000).round(3) for number in range(400)}
    size, grade = rng.standard_normal((2, 3000))
    log = pl.DataFrame(noise | {"size": size, "grade": grade, "bid": rng.lognormal(0.8 * size + 0.4 * grade, 0.1)})
    log.write_parquet(tmp_path / "log.parquet")
    cli("train", "data.path=log.parquet", "data.top_bid=bid", "model=linear", "model.link=log", "out=run")
    _, table = Page(tmp_path / "run/report.html").text.split("Revenue when shuffled")
    assert re.findall(r"size|grade|noise", table)[:3] == ["size", "grade", "noise"]
