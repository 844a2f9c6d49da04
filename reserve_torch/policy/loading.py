"""Building a policy again from what was saved."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from reserve_torch._core.devices import find_device
from reserve_torch._core.messages import warn
from reserve_torch._core.options import choose
from reserve_torch._core.plugins import TARGET, name_of_target, resolve
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Requests
from reserve_torch.features.columns.base import UnknownKindError
from reserve_torch.features.encoder import Encoder, Layout
from reserve_torch.mechanisms import build_mechanism
from reserve_torch.models.base import MODELS, ReserveModel
from reserve_torch.models.custom import Custom
from reserve_torch.policy.bounds import Bounds
from reserve_torch.policy.files import read_description, read_weights
from reserve_torch.policy.policy import Policy, Provenance


def load(folder: str | Path, *, model: Any = None, device: str | torch.device = "cpu") -> Policy:
    """Open a run folder. No pickle is run, and nothing that the files name is imported.

    Args:
        folder: What `train` or `Policy.save` wrote.
        model: For a run of your own `nn.Module`: its class, its dotted name or an instance, to take the weights.
        device: Where the model is to run, as for `Policy.to`.

    Returns:
        The policy, ready to `predict`.

    Raises:
        InputError: If the folder holds no run or a damaged one, or if the run needs a model or a kind of column of
            your own that this program does not have, or if this machine has no such device.
    """
    device = find_device(device)
    folder = Path(folder)
    content = read_description(folder)
    own_model = _name_of_own_model(content)
    if own_model is not None and model is None:
        raise InputError(
            f"The run in {folder} holds your own model, {own_model!r}, and loading imports nothing that a file names. "
            f"Pass the class again: load(folder, model=Class), or model.{TARGET}=package.Class."
        )
    if own_model is None and model is not None:
        warn(f"model has no effect: the run in {folder} holds one of the toolkit's own models.")
    target = None if own_model is None else resolve(model, "model")

    try:
        policy = restore(content, read_weights(folder, content["weights"]), target)
    except UnknownKindError:
        # The run is not damaged, and the message already says what to do.
        raise
    except (ValueError, LookupError, TypeError, RuntimeError) as error:
        if own_model is not None and isinstance(error, RuntimeError | InputError):
            reason = " ".join(str(error).split())
            raise InputError(
                f"{name_of_target(target)} does not fit the run in {folder}, which holds a {own_model!r}: {reason}"
            ) from None
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).strip().splitlines()[0]
        raise InputError(f"The run in {folder} is damaged: {reason}") from None
    return policy.to(device)


def restore(content: Mapping[str, Any], weights: Mapping[str, Tensor], target: Any = None) -> Policy:
    """Build a policy on the CPU from its description and its weights.

    Args:
        content: What `Policy.describe` gave.
        weights: The model's `state_dict`.
        target: For a model of the user's own: its class or an instance. The name that was saved is never imported.
    """
    encoder = Encoder.parse(content["encoder"], "encoder")
    model = _untrained_model(encoder.layout, content["model"], target)
    model.load_weights(weights)
    policy = Policy(
        model,
        encoder,
        spec=DataSpec.parse(content["data"], "data"),
        bounds=Bounds.parse(content["bounds"]),
        mechanism=build_mechanism(content["auction"]),
        constant=float(content["constant"]),
        recent_constants=tuple(map(float, content.get("recent_constants", ()))),
        metrics=dict(content["metrics"]),
        keeps_floors=bool(content.get("keeps_floors")),
        provenance=Provenance.parse(content.get("provenance", {}), "provenance"),
    )
    _try_highest_codes(policy)
    return policy


def _name_of_own_model(content: Mapping[str, Any]) -> Any:
    """The saved name of the user's own model, or None if the run holds one of the toolkit's."""
    model = content.get("model")
    if isinstance(model, dict) and model.get("name") == Custom.name:
        return model.get(TARGET)
    return None


def _untrained_model(layout: Layout, description: Mapping[str, Any], target: Any) -> ReserveModel:
    # Starting weights are drawn at random, and loading must leave the caller's random numbers as they were.
    with torch.random.fork_rng(devices=[]):
        if target is None:
            return ReserveModel.build(layout, description).double()
        _, settings = choose("model", description, MODELS)
        # The user's instance may be on any device.
        return Custom.of(layout, settings | {TARGET: target}).cpu()


def _try_highest_codes(policy: Policy) -> None:
    """Price one request, so that a mismatch between the encoder and the weights fails now, and not while serving."""
    layout = policy.encoder.layout
    numeric = torch.zeros(1, len(layout.numeric))
    codes = torch.tensor([[count - 1 for count in layout.labels.values()]], dtype=torch.long)
    policy.reserves(Requests(numeric, codes))
