"""The command that cron runs, with the real Prebid.js serving its files and writing its logs."""

import json
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.policy.folder import ResultsFolder
from reserve_torch.simulation import Publisher

STEP = "experiment", "data=prebid", "data.path=events.jsonl", "out=live"


@pytest.fixture
def serve(prebid_js, tmp_path):
    """A day of auctions whose values are uniform up to each unit's scale, and whose bidder shades to 0.4."""
    rng = np.random.default_rng(0)

    def run(scales, auctions=300, **page):
        offers = [
            {
                "adUnitCode": unit,
                "size": "300x250",
                "data": {"country": "DEU"},
                "bids": {"first": {"value": scale * rng.random(), "shading": 0.4}},
            }
            for _ in range(auctions)
            for unit, scale in scales.items()
        ]
        result = prebid_js(floors(tmp_path), offers, seed=int(rng.integers(1, 10**5)), **page)
        (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in result["events"]))
        return result["signalled"]

    return run


def floors(tmp_path):
    return json.loads((tmp_path / "live/floors.json").read_text())


def share_of_best(floor):
    return 4 * (0.2 + floor**2 / 4 if floor < 0.4 else floor * (1 - floor))


def test_eight_days_bring_a_floor_down_from_the_top_and_one_up_from_a_third(cli, serve, tmp_path):
    cli("experiment", "start={Top:0.9,side:0.33}", "fields=[adUnitCode]", "out=live")
    for _ in range(8):
        serve({"Top": 1, "side": 2}, auctions=400)
        assert "warning" not in cli(*STEP).err
    found = rt.FloorExperiment.load("live/state.json").floors
    assert min(share_of_best(found["Top"]), share_of_best(found["side"] / 2)) > 0.92
    assert len(list((tmp_path / "live/served").iterdir())) == 9


def test_the_pooled_loop_learns_from_the_floors_that_were_served(cli, serve, metrics, tmp_path):
    first = cli("experiment", "start=0.4", "fields=[adUnitCode,country]", "control=0.1", "out=live")
    assert "declares country in additionalSchemaFields" in first.err
    name = "</script>=A|b"
    for _ in range(3):
        signalled = serve({name: 1, "side": 3}, declared=["country"])
        before = rt.FloorExperiment.load("live/state.json").state.learner.smooth.memory["auctions"].sum()
        cli(*STEP)
    experiment = rt.FloorExperiment.load("live/state.json")
    assert experiment.state.rounds[2].control.auctions == sum(one["floor"] is None for one in signalled)
    assert experiment.state.learner.smooth.memory["auctions"].sum() == pytest.approx(0.9 * before + 600, rel=0.01)
    found = experiment.floors
    assert min(share_of_best(found[f"{name}|DEU"]), share_of_best(found["side|DEU"] / 3)) > 0.85
    assert metrics("live")["auctions"] == 1800
    assert "</script>" not in (tmp_path / "live/report.html").read_text()
    cli("export", "run=live", "format=onnx")
    cli("export", "run=live", "format=table", "data=prebid", "data.path=events.jsonl")

    events, served = (tmp_path / "events.jsonl").read_text(), floors(tmp_path)
    state = (tmp_path / "live/state.json").read_bytes()
    for text, status, message in [
        (events, 0, "observed before"),
        (events[: len(events) // 2], 2, "not valid JSON"),
        ("", 2, "no usable auctions"),
        (events.replace("-r2-", "-r9-").replace('"auctionId": "', '"auctionId": "x'), 2, "never served"),
    ]:
        (tmp_path / "events.jsonl").write_text(text)
        assert message in cli(*STEP, status=status).err
        assert (floors(tmp_path), (tmp_path / "live/state.json").read_bytes()) == (served, state)

    serve({name: 1, "side": 3}, auctions=50, declared=["country"])
    (tmp_path / "events.jsonl").write_text(events + (tmp_path / "events.jsonl").read_text())
    assert "600 auction(s) observed before are left out" in cli(*STEP).err
    assert metrics("live")["auctions"] == 1900


def test_a_field_that_only_bids_tell_is_refused(cli, serve):
    cli("experiment", "start=0.6", "fields=[country]", "out=live")
    serve({"top": 1}, auctions=40, declared=["country"], silent=True)
    assert "only on their bids" in cli(*STEP, status=2).err


def test_a_loss_pauses_with_its_own_status_and_serves_the_sellers_floors(cli, serve, tmp_path):
    mine = {"schema": {"fields": ["size"]}, "values": {"300x250": 0.1}}
    (tmp_path / "mine.json").write_text(json.dumps(mine))
    cli("experiment", "start=50", "fields=[adUnitCode]", "base=mine.json", "control=0.3", "out=live")
    serve({"top": 1})
    assert "Paused" in cli(*STEP, status=3).out
    assert {one["floor"] for one in serve({"top": 1}, auctions=20)} == {0.1}
    cli(*STEP, status=3)
    cli("experiment", "resume=true", "out=live")
    assert len(floors(tmp_path)["modelGroups"]) == 5


def test_settings_are_remembered_and_the_sellers_other_floors_kept(cli, prebid_js, tmp_path):
    values = {"728x90|top": 7, "728x90|*": 5, "*|side": 3}
    mine = {"currency": "EUR", "schema": {"fields": ["size", "adUnitCode"]}, "values": values, "default": 2}
    (tmp_path / "mine.json").write_text(json.dumps(mine))
    keys = "start={top:0.001}", "fields=[adUnitCode]", "currency=EUR", "skip_rate=5", "price_scale=1000"
    assert "base=FILE" in cli("experiment", *keys, "out=plain").err
    cli("experiment", *keys, "base=mine.json", "out=live")
    first = floors(tmp_path)
    (tmp_path / "live/floors.json").unlink()
    cli("experiment", "out=live")
    assert floors(tmp_path) == first
    assert (first["currency"], first["skipRate"]) == ("EUR", 5)
    units = [{"adUnitCode": unit, "size": size} for unit in ("side", "other", "top") for size in ("728x90", "1x1")]
    ours, theirs = (
        [one["floor"] for one in prebid_js(file, units)["signalled"]] for file in (first | {"skipRate": 0}, mine)
    )
    assert ours[:4] == theirs[:4]
    assert set(ours[4:]) <= {0.8, 1.25}


def test_two_steps_at_once_and_a_kill_at_any_write_do_no_harm(cli, tmp_path, monkeypatch):
    cli("experiment", "start=0.3", "fields=[unit]", "out=start")
    with ResultsFolder(tmp_path / "start").claimed():
        assert "Another command" in cli("experiment", "out=start", status=2).err
    served = rt.FloorExperiment.load("start/state.json").assign(
        (site := Publisher(units=2, auctions=500).open()).requests()
    )
    served.with_columns(bid=site.bids(served["floor"].to_numpy())).write_csv("day.csv")
    rename, results = type(tmp_path).replace, set()
    for survived in range(11):
        shutil.copytree("start", folder := f"killed-{survived}")
        calls = iter(range(survived))

        def dying(path, target, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return rename(path, target)

        with monkeypatch.context() as patch:
            patch.setattr(type(tmp_path), "replace", dying)
            cli("experiment", "data.path=day.csv", f"out={folder}", status=130)
        assert (tmp_path / folder / "floors.json").read_bytes() in [
            f.read_bytes() for f in (tmp_path / folder / "served").iterdir()
        ]
        cli("experiment", "data.path=day.csv", f"out={folder}")
        results.add((tmp_path / folder / "floors.json").read_bytes())
    assert len(results) == 1


def on_the_page(script, requests, seed=7):
    if not shutil.which("node"):
        pytest.skip("needs Node.js")
    page = f"""let state = {seed};
    Math.random = () => (state = state * 48271 % 2147483647) / 2147483647; {script}
    console.log(JSON.stringify({json.dumps(requests.to_dicts())}.map((request) => {{
      const keys = {{}};
      reserveTorch.setFloor({{setTargeting: (key, value) => keys[key] = value}}, request);
      return keys;
    }})));"""
    return pl.DataFrame(json.loads(subprocess.check_output(["node"], input=page, text=True)))


@pytest.mark.renders_charts
def test_the_loop_runs_on_ad_managers_report(cli, metrics, tmp_path):
    cli("experiment", "start=0.3", "fields=[unit,device]", "format=ad_manager", "control=0.2", "out=live")
    ladder, site, days = (tmp_path / "live/pricing_rules.csv").read_text(), Publisher(units=4).open(), []
    for day in range(1, 7):
        requests = site.requests()
        keys = on_the_page((tmp_path / "live/floors.js").read_text(), requests, seed=day * 7919)
        assert set(keys["rt_floor"]) <= {"0.00", *pl.read_csv(ladder.encode(), infer_schema=False)["value"]}
        rows = requests.hstack(keys).with_columns(bid=site.bids(keys["rt_floor"].cast(float).to_numpy()))
        totals = {"requests": pl.len(), "impressions": (pl.col("bid") > 0).sum(), "revenue": pl.col("bid").sum() / 1000}
        report = rows.group_by("unit", "device", rung="rt_floor=" + pl.col("rt_floor"), arm="rt_arm").agg(**totals)
        days.append(report.with_columns(Date=pl.lit(f"2026-03-0{day}")))
        pl.concat(days[-2:]).write_csv("report.csv")
        cli("experiment", "data.path=report.csv", *["report={day:Date}"] * (day == 1), "out=live")
    assert metrics("live")["auctions"] == 120_000
    assert metrics("live")["verdict"] in ("gain", "unclear")
    assert (tmp_path / "live/pricing_rules.csv").read_text() == ladder
    assert ladder.count("\n") == 201
    assert site.traffic @ site.revenue(rt.load("live").predict(site.segments)) > 1.01 * site.budget


def test_an_exported_script_keeps_names_as_text_and_rounds_down_to_its_ladder(cli, tmp_path):
    slots = ["</script><b>", "__proto__", "'\u2028\"x", "plain"]
    pl.DataFrame({"slot": slots * 50, "bid": [0.7, 2.3, 6.1, 9.0] * 50}).write_csv("log.csv")
    cli("train", "data.path=log.csv", "data.top_bid=bid", "model=segments", "out=run")
    assert "description" in cli("export", "run=run", "format=ad_manager", "data.path=log.csv").err
    script = (tmp_path / "run/ad_manager/floors.js").read_text()
    assert "</script" not in script
    share = on_the_page(script, pl.DataFrame({"slot": slots}))["rt_floor"].cast(float).to_numpy() / [0.7, 2.3, 6.1, 9]
    assert ((share > 0.95) & (share <= 1)).all()
