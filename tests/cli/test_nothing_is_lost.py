"""A command touches only its own files, keeps others out, and leaves the old results or the new."""

import itertools
import json
import os
import shutil
import sqlite3
from pathlib import Path

import pytest

import reserve_torch as rt
from reserve_torch.policy.folder import ResultsFolder


def contents(folder):
    """What a reader finds in a folder, whatever links it goes through."""
    files = [path for path in Path(folder).rglob("*") if path.is_file() and ".partial" not in path.parts]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def write(path, text="mine"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize("overwrite", ["overwrite=false", "overwrite=true"])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("train", name) for name in ("logs/metrics.csv", "logs/hparams.yaml", "config.yaml", "report.html")),
        ("train", "metrics.json"),
        ("backtest", "periods.csv"),
        ("tune", "trials.csv"),
        ("tune", "study.db"),
    ],
)
def test_a_file_of_the_users_own_is_never_replaced(cli, data_keys, command, name, overwrite):
    write(f"out/{name}")
    said = cli(command, *data_keys, "data.time=time", "model=constant", "out=out", overwrite, status=2).err
    assert f"out/{name} would be replaced" in said
    assert contents("out") == {name: b"mine"}


def test_nor_is_their_own_study_or_their_file_where_an_experiment_begins(cli, data_keys):
    write("site/floors.csv")
    assert "floors.csv would be replaced" in cli("experiment", "start=1", "segment=slot", "out=site", status=2).err
    with sqlite3.connect("study.db") as database:
        database.execute("CREATE TABLE studies AS SELECT 'my search' AS study_name")
    assert "study.db would be replaced" in cli("tune", *data_keys, "out=.", status=2).err


def test_a_run_leaves_the_users_other_files_and_takes_its_own_exports_along(cli, data_keys):
    mine = {".partial/download.bin", "notes.txt", "logs/server.log"}
    for name in mine:
        write(f"run/{name}")
    cli("train", *data_keys, "model=segments", "out=run")
    for keys in (["format=table"], ["format=ad_manager"], ["format=table", "out=run/edited.csv"]):
        cli("export", "run=run", "data.path=log.csv", *keys)
    write("run/edited.csv")

    assert "rules.csv" in cli("train", *data_keys, "model=constant", "out=run", "overwrite=true").err
    assert all(Path("run", name).read_text() == "mine" for name in {*mine, "edited.csv"})
    assert not Path("run/rules.csv").exists()
    assert not Path("run/ad_manager").exists()


@pytest.mark.parametrize("keys", [["tune", "trials=1"], ["train", "trainer.checkpoint_seconds=0"]], ids=str)
def test_the_users_logs_outlast_a_command_that_writes_none(cli, data_keys, keys):
    write("run/logs/metrics.csv")
    cli(*keys, *data_keys, "model=linear", "trainer.max_epochs=2", "logger=none", "out=run")
    assert Path("run/logs/metrics.csv").read_text() == "mine"


def test_a_copy_of_an_export_is_the_users(cli, data_keys):
    cli("train", *data_keys, "model=segments", "out=run")
    cli("export", "run=run", "format=ad_manager", "data.path=log.csv")
    served = contents(shutil.copytree("run/ad_manager", "run/served"))
    cli("train", *data_keys, "model=constant", "out=run", "overwrite=true")
    assert contents("run/served") == served


def test_an_export_does_not_replace_its_log_or_its_run(cli, data_keys):
    cli("train", *data_keys, "model=segments", "out=run")
    keys = "run=run", "format=table", "data.path=log.csv", "out=log.csv", "overwrite=true"
    assert "is the input" in cli("export", *keys, status=2).err
    keys = "run=run", "format=table", "data.path=log.csv", "out=run/policy.json", "overwrite=true"
    assert "is a part of a run" in cli("export", *keys, status=2).err


def test_nor_does_a_command_replace_a_file_that_it_was_not_told_of(cli, data_keys):
    write("plan.png")
    write("grid/multirun.yaml")
    keys = "rounds=1000", "bidders=5", "slots=2", "out=plan.json", "overwrite=true"
    assert "plan.png would be replaced" in cli("plan", *keys, status=2).err
    assert "multirun.yaml would be" in cli("train", "-m", "seed=0,1", *data_keys, "out=grid", status=2).err


def test_a_run_from_before_there_were_receipts_can_be_replaced(cli, data_keys):
    cli("train", *data_keys, "model=segments", "out=run")
    Path("run/.written.json").unlink()
    cli("train", *data_keys, "model=constant", "out=run", "overwrite=true")
    assert rt.load("run").model.name == "constant"
    assert len(list(Path("run").glob("weights-*"))) == 1


def test_a_saved_policy_does_not_lie_beside_the_report_of_another(cli, data_keys, log, columns):
    cli("train", *data_keys, "model=segments", "out=run")
    whole = contents("run")
    rt.load("run").save("run", overwrite=True)
    assert contents("run") == whole
    rt.fit(log, **columns, model="constant").save("run", overwrite=True)
    assert sorted(name.split("-")[0] for name in contents("run")) == ["policy.json", "weights"]


def test_a_second_command_on_one_folder_is_refused(cli, data_keys, log, columns):
    with ResultsFolder(Path("run")).claimed():
        assert "Another command is at work" in cli("train", *data_keys, "out=run", status=2).err
        with pytest.raises(rt.InputError, match="Another command"):
            rt.fit(log, **columns, model="constant").save("run")
    assert not Path("run").exists()


def test_a_failed_overwrite_loses_nothing(cli, data_keys):
    cli("train", *data_keys, "model=segments", "out=run")
    before = contents("run")
    cli("train", *data_keys, "model=segments", "model.by=[nothing]", "out=run", "overwrite=true", status=2)
    assert contents("run") == before


def snapshots_at_each_write(monkeypatch, folder, run):
    """A copy of the folder, links and all, before each change to any file: what a kill at that moment would leave."""
    numbers = itertools.count()
    taken = []

    def watched(change):
        def change_after_a_copy(*arguments, **keywords):
            with monkeypatch.context() as unwatched:
                for name, plain in changes.items():
                    unwatched.setattr(os, name, plain)
                taken.append(shutil.copytree(folder, f"killed-{next(numbers)}", symlinks=True))
            return change(*arguments, **keywords)

        return change_after_a_copy

    changes = {name: getattr(os, name) for name in ("replace", "unlink", "link", "symlink", "rmdir")}
    with monkeypatch.context() as watching:
        for name, change in changes.items():
            watching.setattr(os, name, watched(change))
        run()
    return taken


@pytest.mark.parametrize("has_old_run", [True, False])
def test_a_kill_at_any_write_leaves_the_old_run_or_the_new(cli, data_keys, monkeypatch, has_old_run):
    write("run/notes.txt")
    if has_old_run:
        cli("train", *data_keys, "model=segments", "out=run")
        cli("export", "run=run", "format=table", "data.path=log.csv")
    old = contents("run")
    keys = "train", *data_keys, "model=constant", "out=run", "overwrite=true"
    killed = snapshots_at_each_write(monkeypatch, "run", lambda: cli(*keys))
    new = contents("run")

    assert old in map(contents, killed)
    assert new in map(contents, killed)
    for folder in killed:
        assert contents(folder) in (old, new)
        with ResultsFolder(Path(folder)).claimed():
            assert contents(folder) in (old, new)
        assert not any(path.is_symlink() for path in Path(folder).rglob("*"))


def test_without_links_the_next_command_finishes_the_move(cli, data_keys, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError

    cli("train", *data_keys, "model=segments", "out=run")
    monkeypatch.setattr(Path, "symlink_to", refuse)
    keys = "train", *data_keys, "model=constant", "out=run", "overwrite=true"
    for folder in snapshots_at_each_write(monkeypatch, "run", lambda: cli(*keys)):
        with ResultsFolder(Path(folder)).claimed():
            assert json.loads(Path(folder, "metrics.json").read_text())["model"] == rt.load(folder).model.name
