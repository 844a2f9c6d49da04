"""Nothing that a user types is ignored in silence."""

import json
import re
import shutil
from contextlib import suppress

import polars as pl
import pytest
import yaml

import reserve_torch as rt
from reserve_torch.cli.catalog import command_help

# A value that differs from the default, where doubling it or naming a column will not do.
OTHER = {
    "data.features": "[slot]",
    "data.categorical": "[score]",
    "data.text": "[size]",
    "data.known": "[slot]",
    "data.time": "time",
    "data.rule": "first_price",
    "data.keep": "{slot:[home]}",
    "data.stream": "true",
    "data.events": "prebid",
    "data.names": "[a,b]",
    "data.encoding": "utf-16",
    "data.delimiter": "tab",
    "data.decimal": "comma",
    "data.rates": "{USD:2}",
    "data.on_bad_rows": "skip",
    "data.day_first": "true",
    "min_reserve": 1.5,
    "max_reserve": 0.5,
    "min_fill_rate": 0.99,
    "seed": 1,
    "trainer.batch_size": 64,
    "model.method": "lazy",
    "trainer.accelerator": "cpu",
    "ascent.start": 0.1,
    "skip_rate": 7,
    "max_rules": 1,
    "currency": "EUR",
    "fields": "[size]",
    "format": "ad_manager",
    "model": "a.B",
    "reserves": "[1]",
}
# Where to read and write, and how many processes to start, which other tests cover.
APART = {"data.path", "run", "out", "overwrite", "trainer.devices", "trainer.num_nodes"}


def changed(key, default):
    if key in OTHER:
        return OTHER[key]
    if default in ("true", "false"):
        return "false" if default == "true" else "true"
    if re.fullmatch(r"[\d.]+", default):
        return 2 * yaml.safe_load(default) or 1
    return "b2"


def outcome(capsys, command, *arguments):
    from reserve_torch.cli import main

    with suppress(SystemExit):
        main([command, *arguments])
    return tuple(capsys.readouterr())


@pytest.mark.parametrize(
    "call",
    [
        [
            "train",
            "model=constant",
            "data.validation=0.9",
            "data.top_bid=b1",
            "data.features=[slot,size,score]",
            "out=new",
        ],
        ["evaluate", "run=run", "out=new"],
        ["predict", "run=run", "out=new/rows.csv"],
        ["export", "run=run", "format=table", "out=new/rules.csv"],
    ],
    ids=lambda call: call[0],
)
def test_every_key_in_the_help_changes_the_result_or_is_spoken_of(cli, log, capsys, monkeypatch, tmp_path, call):
    monkeypatch.setattr("reserve_torch.report.charts.Chart.picture", lambda *_: None)
    monkeypatch.setattr("reserve_torch.cli.job.render", lambda *_: b"")
    monkeypatch.setattr("reserve_torch.cli.train.Tracker.result", lambda *_: None)
    # Without price atoms or rows in time order, a change of split changes the result.
    top = pl.col("b1") + pl.int_range(200) / 19
    log[:200].with_columns(pl.col("time").reverse(), b1=top, b2=0.8 * top).write_csv("log.csv")
    rt.fit("log.csv", top_bid="b1", features=["slot", "size", "score"], model="segments").save("run")

    def result(*more):
        shutil.rmtree("new", ignore_errors=True)
        said = outcome(capsys, *call, "data.path=log.csv", *more)
        files = [
            path.read_bytes()
            for path in sorted(tmp_path.glob("new/**/*"))
            if path.is_file() and path.name != "config.yaml"
        ]
        return said, files

    plain = result()
    assert plain[1]
    assert result() == plain
    keys = dict(re.findall(r"^  ([\w.]+)=(\S+)", command_help(call[0], call[1:]), re.MULTILINE))
    assert len(keys) > 40
    ignored = {key for key in keys.keys() - APART if result(f"{key}={changed(key, keys[key])}") == plain}
    # These say what to do about something that this log does not have.
    assert (
        sorted(ignored - {"data.on_bad_rows", "data.known", "data.phrases", "data.rule", "data.currency", "data.rates"})
        == []
    )


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        (["train", "model=demand", "loss=gamma", "trainer.max_epochs=1", "market.auctions=300"], "loss"),
        (["train", "solver=dc", "loss=l1", "market.auctions=300"], "loss"),
        (["train", "auction=first_price", "trainer=gpu", "ascent.rounds=2", "ascent.repeats=2"], "trainer"),
    ],
)
def test_a_choice_that_another_leaves_idle(cli, arguments, key):
    assert f"warning: {key} has no effect" in cli(*arguments).err


def test_python_hears_of_idle_keys_too(log, columns):
    with pytest.warns(rt.ReserveWarning, match="floor has no effect"):
        rt.OnlineLearner(**columns, floor="b2")
    with pytest.warns(rt.ReserveWarning, match="loss has no effect"):
        rt.fit(log, **columns, model="constant", loss="gamma")


def test_tune_keeps_to_the_candidates(cli, data_keys):
    cli("tune", *data_keys, "model.candidates=[segments]", "trials=4", "out=run")
    assert set(pl.read_csv("run/trials.csv")["model"].drop_nulls()) == {"segments"}


@pytest.mark.parametrize("head", ["defaults: [train, _self_]\n", ""])
def test_a_misspelt_key_in_a_yaml_file(cli, data_keys, metrics, tmp_path, head):
    (tmp_path / "mine.yaml").write_text(f"{head}min_reserv: 3\nmax_reserve: 0.1\n")
    said = cli("train", "--config-dir", ".", "--config-name", "mine", *data_keys, "model=constant", "out=run").err
    assert "'min_reserv' has no effect" in said
    assert json.loads((tmp_path / "run/policy.json").read_text())["bounds"]["max_reserve"] == 0.1


def test_any_name_or_value_can_be_given_and_its_saved_config_runs_again(cli, metrics):
    pl.DataFrame({"ad slot": ["#1", "é,ü", "1.50", "x"] * 30, "価格 #": [1.0, 2.0, 3.0, 4.0] * 30}).write_csv("log.csv")
    cli("train", "data.path=log.csv", "data.top_bid=価格 #", "data.keep={'ad slot':[#1,'é,ü',1.50]}", "out=run")
    cli("train", "--config-path=run", "--config-name=config", "model=constant", "data.test=0.5", "out=again")
    assert (metrics()["rows"], metrics("again")["rows"], metrics("again")["model"]) == (18, 45, "constant")


def test_an_edit_anywhere_in_a_log_changes_its_fingerprint():
    from reserve_torch.cli.job import fingerprint, sampled_fingerprint
    from reserve_torch.data.reader import read_log
    from reserve_torch.data.spec import DataSpec

    bids = pl.Series("bid", range(500_000))
    logs = [
        read_log(DataSpec(top_bid="bid", features=()), one.to_frame()) for one in (bids, bids.clone().scatter(1, 7))
    ]
    whole, edited = map(fingerprint, logs)
    sampled, edited_sample = map(sampled_fingerprint, logs)
    assert (whole != edited, sampled == edited_sample) == (True, True)


def test_spaces_around_the_parts_of_a_dict_change_nothing():
    from reserve_torch.cli.values import read_dict

    assert read_dict("{ 'ad slot' : [a, b] , size:[c] }", as_text=True) == {"ad slot": ["a", "b"], "size": ["c"]}
