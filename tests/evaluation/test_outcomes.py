"""Outcomes that hide in a text, a label or a column's name, and the innocent columns that look like them."""

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import DataSpec
from reserve_torch.evaluation.leaks import leaks

pytestmark = pytest.mark.filterwarnings("ignore::reserve_torch.ReserveWarning")

LOTS = 1200
BIDS = {"top_bid": "top", "second_bid": "second"}


@pytest.fixture(scope="module")
def lots():
    """Each lot's `worth` is known beforehand, and tells much of its bids. Dearer lots go to other buyers."""
    rng = np.random.default_rng(0)
    worth = rng.lognormal(4, 1, LOTS)
    top = (worth * rng.lognormal(0, 0.35, LOTS)).round(2)
    second = (top * rng.uniform(0.5, 1, LOTS)).round(2)
    columns = {
        "top": top,
        "second": second,
        "worth": worth,
        "noun": rng.choice(["lamp", "vase", "desk"], LOTS),
        "year": rng.integers(1900, 2000, LOTS),
        "buyer": np.array(["amy", "bob", "cy"])[np.digitize(top * rng.lognormal(0, 0.7, LOTS), [35, 90])],
        "band": np.array(["cheap", "fair", "dear", "rare"])[np.digitize(top, [25, 55, 120])],
        "with_premium": 1.25 * top,
        "european": [f"{price:.2f}".replace(".", ",") for price in top],
        # A third of the lots got no bid over their opening price.
        "opening": np.where(rng.random(LOTS) < 1 / 3, top, top * rng.uniform(0.3, 0.9, LOTS)),
        "luck": rng.random(LOTS),
    }
    return pl.DataFrame(columns)


def signs(frame, **keys):
    log = read_log(DataSpec(**BIDS, **keys), frame)
    return " ".join(doubt.reason for doubt in leaks(log, log.collect()))


def with_note(lots, template, share=1.0):
    """The bids and a note, which follows the template in a share of the lots."""
    notes = [template.format(**lot) if lot["luck"] < share else lot["noun"] for lot in lots.iter_rows(named=True)]
    return lots.select("top", "second", note=pl.Series(notes))


@pytest.mark.parametrize("role", ["text", "features"])
@pytest.mark.parametrize(
    ("template", "share", "sign"),
    [
        ("{noun} SOLD for ${top:.0f}", 1, "holds the top bid"),
        ("{year} {noun} {european} €", 1, "holds"),
        ("{noun} {year} ({top:.0f})", 0.15, "holds the top bid"),
        ("{noun} est. ${worth:.0f}, made ${top:.0f}", 1, "holds the top bid"),
        ("{noun} went at {second:.0f}", 1, "holds the second bid"),
        ("{noun} {year}, in all {with_premium:.2f}", 1, "holds a number that follows the top bid"),
        ("{noun} {band}", 1, "has words that sort the bids into ranges"),
        ("{noun} won by {buyer}", 1, "has words of a result, such as 'won by"),
    ],
)
def test_an_outcome_is_found_in_a_text_as_in_a_label(lots, role, template, share, sign):
    found = signs(with_note(lots, template, share), **{role: ["note"]})
    assert f"'note' {sign}" in found
    assert f"Leave it out of data.{role}" in found


@pytest.mark.parametrize("template", ["{noun} {year}", "{noun}, a ${worth:.0f} value", "{noun} from ${opening:.2f}"])
def test_a_text_that_only_foretells_the_price_is_let_be(lots, template):
    frame = with_note(lots, template)
    assert signs(frame, text=["note"]) == ""


def among_guesses(lots, written):
    """Notes of which a third are written from the top bid, and the others from a guess at it."""
    prices = lots.select(pl.when(pl.col("luck") < 1 / 3).then("top").otherwise("worth")).to_series()
    return lots.select("top", "second", note=pl.Series([written(price) for price in prices]))


@pytest.mark.parametrize(
    ("scale", "written"),
    [
        (1, lambda price: f"{price:.2f} €".replace(".", ",")),
        (1000, lambda price: f"{price:,.0f} kr".replace(",", " ")),
        (1000, lambda price: f"${price / 1000:.2f}k"),
        (1, lambda price: f"{int(price * 10) / 10}"),
    ],
    ids=["decimal comma", "spaced thousands", "k", "rounded down"],
)
def test_a_price_is_read_however_it_is_written(lots, scale, written):
    # Every top bid ends in 7 cents, so that rounding down differs from rounding.
    ending_in_seven = lots.with_columns(pl.col("top").round(1) + 0.07)
    scaled = ending_in_seven.with_columns(pl.col("top", "second", "worth") * scale)
    assert "holds the top bid" in signs(among_guesses(scaled, written), text=["note"])


@pytest.mark.parametrize(
    "template",
    [
        "{year} {year} {year} made {top:.0f} {year}",
        "{year} {year} {year} ${top:.0f} {year}",
        "{year}/{top:.0f}/{year}",
        "{year}/{year}/{year}/{top:.0f}",
    ],
    ids=["after a word", "after a sign", "in one place", "last"],
)
def test_a_price_is_found_among_other_numbers(lots, template):
    assert "holds the top bid" in signs(with_note(lots, template), text=["note"])


def test_bids_may_gather_on_an_estimate(lots):
    frame = among_guesses(lots, lambda price: f"Lamp, estimate {price:.2f}")
    assert signs(frame, text=["note"]) == ""


def test_a_good_guess_often_hits_a_round_price(lots):
    frame = lots.select((pl.col("top", "second", "worth") / 10).ceil() * 10)
    assert signs(frame, features=["worth"]) == ""


def test_a_price_that_is_only_the_floor_was_known_beforehand(lots):
    frame = lots.select("top", "second", "opening", paid="opening", tag="opening")
    assert signs(frame, features=["tag"], floor="opening", paid="paid") == ""


def test_a_filler_does_not_hide_a_number_that_follows_the_price(lots):
    fee = pl.when(pl.col("luck") < 0.5).then(pl.col("top") / 7).otherwise(-1)
    assert "follows the top bid" in signs(lots.select("top", "second", fee=fee), features=["fee"])


def test_a_text_that_is_named_like_a_result_and_differs_in_every_row(lots):
    frame = lots.with_row_index().select("top", "second", winner=pl.format("{} no. {}", "buyer", "index"))
    assert "is named like a result" in signs(frame, text=["winner"])


def test_what_a_seller_writes_of_selling_is_no_outcome(lots):
    note = pl.when(pl.col("worth") < 30).then(pl.lit("Lamp, sold as seen")).otherwise(pl.lit("Lamp"))
    assert signs(lots.select("top", "second", note=note), text=["note"]) == ""


def test_a_word_that_tells_which_lots_had_a_bid(lots):
    has_bid = pl.col("luck") < 0.7
    ending = pl.when(has_bid).then(pl.lit("vendu")).otherwise(pl.lit(""))
    frame = lots.select(pl.col("top", "second") * has_bid, note=pl.format("{} {} {}", "noun", "year", ending))
    assert "tells by the word 'vendu' which auctions had a bid" in signs(frame, text=["note"])


@pytest.mark.parametrize(
    ("number", "sign"),
    [
        (pl.when(pl.col("luck") < 0.3).then("top").otherwise(pl.col("worth").round(2)), "holds the top bid"),
        (pl.col("top") - pl.col("second"), "follows the gap between the top two bids"),
    ],
)
def test_a_price_is_found_in_a_number(lots, number, sign):
    assert sign in signs(lots.select("top", "second", score=number), features=["score"])


@pytest.mark.parametrize(
    ("name", "is_outcome"),
    [("Purchaser", True), ("buyerId", True), ("successful_firm", True), ("seller", False), ("last_buyer", False)],
)
def test_a_name_for_the_winner_marks_a_label_that_moves_with_the_bids(lots, name, is_outcome):
    frame = lots.select("top", "second", pl.col("buyer").alias(name))
    assert ("is named like a result" in signs(frame)) == is_outcome
    assert signs(frame, known=[name]) == ""


def test_a_price_in_the_title_shows_a_gain_that_is_unproven(lots):
    frame = with_note(lots, "Nice lamp - SOLD for ${top:.0f}")
    metrics = rt.fit(frame, **BIDS, text=["note"], model="segments", test=0.2).metrics
    assert metrics["lift"] > 0
    assert metrics["verdict"] == "unproven"


def test_hammer_prices_beside_their_buyers(lots):
    sales = lots.select(hammer="top", purchaser="buyer")
    with pytest.warns(rt.ReserveWarning, match="set paid='hammer' and second_bid='hammer'"):
        metrics = rt.fit(sales, top_bid="hammer", model="segments", test=0.2).metrics
    assert metrics["verdict"] == "unproven"
    assert "'purchaser' is named like a result" in " ".join(metrics["verdict_reasons"])

    as_advised = {"top_bid": "hammer", "second_bid": "hammer", "paid": "hammer", "features": []}
    metrics = rt.fit(sales, **as_advised, model="constant", test=0.2).metrics
    assert metrics["verdict"] == "unclear"
    assert metrics["revenue"] == pytest.approx(metrics["revenue_logged"])
