import json

import pytest

import reserve_torch as rt


@pytest.fixture
def run(log, columns, tmp_path):
    rt.fit(log, **columns, model="linear", trainer={"max_epochs": 1}).save(tmp_path)
    return tmp_path


def edit(change):
    def damage(run):
        content = json.loads((run / "policy.json").read_text())
        change(content)
        (run / "policy.json").write_text(json.dumps(content))

    return damage


def flip_a_bit(run):
    (weights,) = run.glob("*.safetensors")
    weights.write_bytes(weights.read_bytes()[:-1] + b"\x55")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "does not match its checksum"),
        (lambda run: next(run.glob("*.safetensors")).unlink(), "weights file .* is missing"),
        (lambda run: (run / "policy.json").write_text('{"format"'), "not valid JSON"),
        (lambda run: (run / "policy.json").write_text("[]"), "not a reserve-torch policy"),
        (edit(lambda content: content.update(version=99)), "format version 99.*Upgrade"),
        (edit(lambda content: content.update(weights="../weights.pkl")), "is missing"),
        (edit(lambda content: content.pop("encoder")), "'encoder' is missing"),
        (edit(lambda content: content["model"].update(name="os.system")), "Unknown model 'os.system'"),
        (edit(lambda content: content["encoder"]["labels"][0]["levels"].append("more")), "is damaged"),
    ],
)
def test_a_damaged_run_is_refused(run, damage, message):
    damage(run)
    with pytest.raises(rt.InputError, match=message):
        rt.load(run)


def test_save_does_not_overwrite_unasked(run):
    with pytest.raises(rt.InputError, match="overwrite=True"):
        rt.load(run).save(run)
