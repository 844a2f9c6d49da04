"""A batch that is unlike the training log gets one warning for each such column, and an ordinary one gets none."""

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt

ROW = pl.int_range(pl.len())
KEYS = "data.top_bid=top", "data.features=[kind]", "model=segments"


@pytest.fixture(scope="module")
def policy(lots, fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    keys = {"features": ["kind", "kg"], "text": ["title"], "time": "time"}
    fit(lots(800), **keys, model="linear", trainer={"max_epochs": 1}).save(folder)
    return rt.load(folder)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("kind", pl.col("kind") + "s", "100% of its labels are unknown"),
        ("kind", pl.col("kind").replace("Art", "Art."), "such as 'Art.', which was 'Art' there"),
        ("kind", pl.col("kind").replace("Art", "Paintings"), "such as 'Paintings'"),
        ("kind", pl.lit(""), "100% of its cells are empty"),
        ("kg", pl.when(ROW % 2 == 0).then("kg"), "50% of its cells are empty"),
        ("kg", pl.col("kg") * 2.2, "typical size"),
        ("kg", pl.col("kg") / 1000, "typical size"),
        ("kg", pl.when(ROW % 4 > 0).then("kg").otherwise(9999), "25% of its values, such as 9999"),
        ("kg", pl.lit(0), "100% of its values, such as 0"),
        ("title", pl.lit("vieille lampe rouge"), "100% of its words are unknown"),
        ("time", pl.lit(None), "100% of its cells are empty"),
        ("time", pl.lit("1970-01-01"), "400 of 400 rows come before"),
        ("time", pl.lit("2030-01-01"), "400 of 400 rows come after"),
    ],
)
def test_the_column_that_differs_is_named(policy, lots, warnings_of, name, change, message):
    (warning,) = warnings_of(policy.predict, lots(400, seed=1).with_columns(change.alias(name)))
    assert warning.startswith(f"Column {name!r}")
    assert message in warning


def test_ordinary_batches_of_any_size_pass_in_silence(policy, lots, warnings_of):
    later = lots(1200, seed=1).with_columns(pl.col("time").dt.offset_by("60d"))
    batches = [later.sample(size, seed=seed) for size in (0, 1, 3, 6, 10, 50, 1200) for seed in range(5)]
    batches.append(later.filter(pl.col("kind") == "Art"))
    batches.append(later.with_columns(kg=3.0))
    # A few odd rows, in a large batch or as most of a tiny one, may be chance.
    batches.append(later.with_columns(kind=pl.when(ROW % 20 > 0).then("kind").otherwise(pl.lit("Rugs"))))
    batches.append(later[:8].with_columns(kg=pl.when(ROW < 4).then("kg")))
    assert [warning for batch in batches for warning in warnings_of(policy.predict, batch)] == []


def test_what_the_log_itself_showed_is_no_surprise(lots, fit, warnings_of):
    """Campaigns come and go, phones are light, and the weight was not recorded for a while."""
    weight = pl.when(pl.col("kind") == "Phones").then(pl.col("kg") / 50).otherwise("kg")
    log = lots(1500).with_columns(campaign=pl.format("c{}", ROW // 50), kg=pl.when(ROW >= 200).then(weight))
    log = log.with_columns(title=pl.format("collection {} {}", ROW // 50, 100 + ROW // 50))
    keys = {"features": ["kind", "campaign", "kg"], "text": ["title"], "time": "time"}
    policy = fit(log[:1000], **keys, model="linear", trainer={"max_epochs": 1})
    later = log[1000:]
    assert warnings_of(policy.predict, later.filter(pl.col("kind") == "Phones")) == []
    assert warnings_of(policy.predict, later.with_columns(kg=None)) == []


def test_the_commands_warn_once_for_all_their_files(cli, lots, tmp_path):
    lots(300).write_csv("log.csv")
    cli("train", "data.path=log.csv", *KEYS, "out=run")
    (tmp_path / "later").mkdir()
    renamed = lots(120, seed=1).with_columns(pl.col("kind") + "s", pl.col("top") * 100)
    # No file is large enough to show the difference by itself.
    for number, part in enumerate(renamed.iter_slices(5)):
        part.write_csv(f"later/{number}.csv")
    assert cli("predict", "run=run", "data.path=later", "out=reserves.csv").err.count("'kind' is unlike") == 1
    said = cli("evaluate", "run=run", "data.path=later", "out=check").err
    assert said.count("'kind' is unlike") == said.count("'top' is unlike") == 1


@pytest.mark.parametrize("name", ["currency", "ccy"])
def test_another_currency_is_refused(lots, fit, warnings_of, name):
    log = lots(200)
    policy = fit(log.with_columns(pl.lit("USD").alias(name)))
    assert warnings_of(policy.predict, log.with_columns(pl.Series(name, ["$", "usd", "", "n/a"] * 50))) == []
    in_euros = log.with_columns(pl.lit("EUR").alias(name))
    one_request = in_euros.select(*policy.features, name).row(0, named=True)
    for requests in (in_euros, one_request):
        with pytest.raises(rt.InputError, match=f"Column {name!r} says that prices are in EUR, but .* are in USD"):
            policy.predict(requests)


def test_a_learner_takes_all_that_it_has_learnt_from_as_usual(lots, warnings_of):
    log = lots(600)
    in_grams = log.with_columns(pl.col("kg") * 1000)
    learner = rt.OnlineLearner(top_bid="top", features=["kind", "kg"]).partial_fit(log)
    (warning,) = warnings_of(learner.predict, in_grams)
    assert "'kg' is unlike" in warning
    learner.partial_fit(in_grams)
    assert warnings_of(learner.predict, in_grams) == warnings_of(learner.predict, log) == []


def test_a_cap_under_the_seller_value_is_told_with_its_share(lots, fit, warnings_of):
    log = lots(200).with_columns(value=pl.Series([1.0, 1.0, 1.0, 30.0] * 50))
    message = "max_reserve=20.00 is under the seller's value in 25% of the lots"
    with pytest.warns(rt.ReserveWarning, match=message):
        policy = fit(log, seller_value="value", max_reserve=20)
    (warning,) = warnings_of(policy.predict, log)
    assert warning.startswith(message)
    assert warnings_of(policy.predict, log.filter(pl.col("value") < 20)) == []


def test_seller_values_in_cents_are_named(lots, fit, warnings_of):
    log = lots(200).with_columns(value=pl.col("kg") / 2)
    policy = fit(log, seller_value="value")
    (warning,) = warnings_of(policy.predict, log.with_columns(pl.col("value") * 100))
    assert warning.startswith("Column 'value' is unlike")


def test_our_own_csv_reads_back_as_it_was(cli, fit):
    labels = ["@a", "=b", "'-c", "'tis", "-5"]
    prices = [1.0, 2.0, 3.0, 4.0, 5.0]
    log = pl.DataFrame({"@kind": labels * 60, "top": prices * 60})
    policy = fit(log, features=["@kind"])
    policy.save("run")
    log.write_parquet("log.parquet")
    cli("predict", "run=run", "data.path=log.parquet", "out=first.csv")
    cli("predict", "run=run", "data.path=first.csv", "out=second.parquet")
    again = pl.read_parquet("second.parquet")[:5]
    assert again.to_series(0).to_list() == labels
    assert again["reserve"].to_list() == prices
    # Another program leaves the apostrophes in.
    assert np.array_equal(policy.predict(pl.read_csv("first.csv")[:5]), prices)
