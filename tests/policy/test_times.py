"""Stray dates, far forecasts, other ways to write a time, and requests that have none."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import TIME
from reserve_torch.data.spec import DataSpec
from reserve_torch.features.encoder import Encoder

END = datetime(2025, 3, 2)
ROW = pl.int_range(pl.len())
DAY_NUMBER = pl.col("time").dt.date().cast(pl.Int64) + 25_569


def toy_at(policy, time):
    return policy.predict({"kind": ["Toys"], "time": [time]})[0]


def level_of(policy, days_ahead):
    """The price level so many days after the log, which is free of any effect of the hour or the weekday."""
    times = pl.Series(TIME, [END + timedelta(days) for days in days_ahead]).dt.epoch("us").cast(pl.Float64)
    return policy.encoder.level.encode(times.to_frame().with_columns(kind=pl.lit("Toys")))


@pytest.fixture(scope="module")
def rising(lots):
    return lots(1000, drift=0.8)


@pytest.fixture(scope="module")
def policy(rising, fit):
    return fit(rising, time="time")


@pytest.mark.parametrize(("stray", "every"), [(datetime(2030, 3, 1), 1000), (datetime(1970, 1, 1), 20)])
def test_stray_dates_are_named_and_leave_the_reserve_alone(rising, policy, fit, stray, every):
    log = rising.with_columns(time=pl.when(ROW % every == 7).then(stray).otherwise("time"))
    with pytest.warns(rt.ReserveWarning, match=rf"'time' has {1000 // every} time\(s\) far from all the others"):
        with_strays = fit(log, time="time")
    for requests in (rising.with_columns(time=END), rising.drop("time")):
        assert with_strays.predict(requests).mean() == pytest.approx(policy.predict(requests).mean(), rel=0.05)
    assert with_strays.encoder.level.end == policy.encoder.level.end
    assert level_of(with_strays, [-60])[0] == pytest.approx(np.exp(-0.8), rel=0.1)


def test_a_stray_date_does_not_make_one_day_a_week(lots, fit):
    times = pl.when(ROW == 7).then(datetime(2030, 3, 1)).otherwise(END + pl.duration(minutes=4 * ROW))
    assert fit(lots(300).with_columns(time=times), time="time").encoder.calendar == ()


@pytest.mark.parametrize(
    "days",
    [
        ROW // 100 * 7,
        pl.when(ROW < 270).then(ROW // 10).otherwise(ROW // 10 + 60),
        pl.when(ROW < 290).then(0).otherwise(1),
        (ROW / 50).exp().cast(pl.Int64),
    ],
    ids=["weekly sales", "a new season", "the start of a second day", "thinning out"],
)
def test_an_uneven_log_has_no_strays(lots, fit, warnings_of, days):
    log = lots(300).with_columns(time=END + pl.duration(days=days))
    assert [warning for warning in warnings_of(fit, log, time="time") if "far from" in warning] == []


def test_the_level_does_not_depend_on_the_order_of_the_rows(rising, monkeypatch):
    monkeypatch.setattr("reserve_torch.features.encoder._LEVEL_AUCTIONS", 500)
    log = read_log(DataSpec(top_bid="top", features=("kind",), time="time"), rising)
    auctions = log.collect()
    encoder = Encoder.fit(auctions, log.schema, "time")
    in_order = encoder.with_level(auctions).level
    shuffled = encoder.with_level(auctions.sample(fraction=1, shuffle=True, seed=0)).level
    assert shuffled.model_dump() == in_order.model_dump()


def test_a_log_that_is_split_by_seller_follows_the_same_prices(rising, policy, fit, warnings_of):
    by_seller = fit(rising.with_columns(seller=ROW % 97), time="time", split_by="seller")
    assert level_of(by_seller, [-60, -30, 7]) == pytest.approx(level_of(policy, [-60, -30, 7]), rel=0.01)
    assert warnings_of(by_seller.predict, rising) == []


def test_a_trend_goes_on_at_first_and_then_levels_off(policy):
    week, year = level_of(policy, [7, 365])
    # The true level rises by a tenth in a week, and more than doubles in one length of the log.
    assert 1.02 < week < np.exp(0.8 * 7 / 60)
    assert 1 < year < 1.3


def test_a_forecast_past_what_validation_covered_says_so(policy, warnings_of):
    assert warnings_of(toy_at, policy, END + timedelta(10)) == []
    (warning,) = warnings_of(toy_at, policy, END + timedelta(25))
    assert "Validation covered no forecast of the price level so far ahead" in warning


@pytest.mark.parametrize(
    ("written", "keys", "same_day", "refused"),
    [
        (pl.col("time").dt.strftime("%d/%m/%Y"), {}, ["03/02/2025"], 45691),
        (pl.col("time").dt.strftime("%m/%d/%Y"), {}, ["02/03/2025", 20250203], "45691"),
        (pl.col("time").dt.strftime("%Y-%m-%d"), {}, [1738540800], "03/02/2025"),
        (DAY_NUMBER, {"date_format": "excel"}, [45691, 1738540800], "03/02/2025"),
    ],
)
def test_a_time_is_read_as_the_log_wrote_it_or_refused(rising, fit, tmp_path, written, keys, same_day, refused):
    fit(rising.with_columns(time=written), time="time", **keys).save(tmp_path)
    policy = rt.load(tmp_path)
    third_of_february = toy_at(policy, "2025-02-03")
    assert third_of_february < 0.8 * toy_at(policy, "2025-03-02")
    assert [toy_at(policy, time) for time in same_day] == [third_of_february] * len(same_day)
    with pytest.raises(rt.InputError, match=f"column 'time': .*'{refused}'"):
        toy_at(policy, refused)


def test_a_run_on_plain_numbers_refuses_a_date(rising, fit):
    policy = fit(rising.with_columns(time=DAY_NUMBER), time="time")
    with pytest.raises(rt.InputError, match="is a date, but this run's times were plain numbers"):
        toy_at(policy, "2025-02-03")


@pytest.mark.parametrize("model", ["segments", "demand"])
def test_a_request_without_a_time_gets_the_mean_over_the_hours(lots, fit, model):
    is_evening = pl.col("time").dt.hour() >= 18
    log = lots(1000).with_columns(kind=pl.lit("Toys"), top=pl.when(is_evening).then(30.0).otherwise(10.0))
    policy = fit(log, time="time", model=model, trainer={"max_epochs": 2})
    week = pl.DataFrame({"kind": "Toys", "time": [END + timedelta(hours=hour) for hour in range(168)]})
    mean = policy.predict(week).mean()
    assert toy_at(policy, "") == pytest.approx(mean, rel=0.06)
    assert policy.predict({"kind": ["Toys"] * 2, "time": [END, None]}) == pytest.approx(
        [toy_at(policy, END), toy_at(policy, "")]
    )
    if model == "demand":
        fill = policy.curves({"kind": ["Toys"]}, reserves=[20])["fill"][0]
        assert fill == pytest.approx(policy.curves(week, reserves=[20])["fill"].mean(), abs=0.03)


def nightly_rates(log_level, first_day, last_day, size):
    rng = np.random.default_rng(first_day)
    day = np.sort(rng.uniform(first_day, last_day, size))
    rate = 100 * np.exp(log_level(day)) * rng.lognormal(0, 0.2, size)
    return pl.DataFrame({"time": [END + timedelta(days) for days in day], "rate": rate})


def share_earned(policy, nights):
    reserve = policy.predict(nights)
    return (reserve * (reserve <= nights["rate"].to_numpy())).sum() / nights["rate"].sum()


@pytest.mark.parametrize("direction", [-1, 1])
def test_a_new_trend_levels_off_soon(direction):
    def log_level(day):
        return direction * np.clip((day - 120) / 60, 0, 1)

    policy = rt.fit(nightly_rates(log_level, 0, 180, 4000), top_bid="rate", time="time", model="segments")
    # The best constant in hindsight earns 69%.
    for first_day in (180, 210, 270, 700):
        assert share_earned(policy, nightly_rates(log_level, first_day, first_day + 30, 1000)) > 0.45


def test_a_steady_fall_is_followed_for_most_of_another_log():
    def log_level(day):
        return -day / 180

    policy = rt.fit(nightly_rates(log_level, 0, 180, 4000), top_bid="rate", time="time", model="segments")
    assert share_earned(policy, nightly_rates(log_level, 270, 320, 1000)) > 0.64


def test_the_name_of_a_zone_is_refused_unless_it_is_utc():
    def times(zone, ending="%Z"):
        log = {"top": [1.0], "time": [f"2025-10-20 01:00 {zone}"]}
        spec = DataSpec(top_bid="top", time="time", date_format=f"%Y-%m-%d %H:%M {ending}")
        return read_log(spec, log).collect()[TIME][0]

    assert times("GMT") == times("UTC") == times("-07:00", "%z") - 7 * 3600e6
    for zone in ("PDT", "GMT+2", "NZ"):
        with pytest.raises(rt.InputError, match="names its zone"):
            times(zone)
