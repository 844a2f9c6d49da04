"""The two files of a saved policy: its description as JSON, and its weights as safetensors.

The weights are named by their checksum. So new ones can lie beside the old until the JSON that points to them is
swapped, and a kill at any point leaves one whole policy.
"""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from reserve_torch._core.storage import read_versioned, stamp, write_bytes, write_json
from reserve_torch.errors import InputError

POLICY_FILE = "policy.json"
FORMAT_VERSION = 4

_CHECKSUM_DIGITS = 16
_WEIGHTS_FILE = re.compile(rf"weights-(?P<checksum>[0-9a-f]{{{_CHECKSUM_DIGITS}}})\.safetensors")


def holds_run(folder: Path) -> bool:
    """Whether a policy is saved in `folder`. Raises an `InputError` if that is a file."""
    if folder.is_file():
        raise InputError(f"{folder} is a file, and a run is a folder.")
    return (folder / POLICY_FILE).exists()


def write_policy(folder: Path, description: dict[str, Any], weights: Mapping[str, Tensor]) -> None:
    """Write both files, and then remove the weights of any policy that was there."""
    weights_file, content = _weights_file(weights)
    write_bytes(folder / weights_file, content)
    write_json(folder / POLICY_FILE, stamp("policy", FORMAT_VERSION) | {"weights": weights_file} | description)
    for file in folder.iterdir():
        if _WEIGHTS_FILE.fullmatch(file.name) and file.name != weights_file:
            file.unlink()


def names_of_policy(folder: Path) -> list[str]:
    """The files in a folder that show themselves to be a policy's."""
    names = [file.name for file in folder.glob("weights-*") if _WEIGHTS_FILE.fullmatch(file.name)]
    if not names:
        # Beside our weights, even a damaged description is ours. Without them it must say so itself.
        try:
            read_description(folder)
        except InputError:
            return []
    return [POLICY_FILE, *names]


def holds_weights(folder: Path, weights: Mapping[str, Tensor]) -> bool:
    """Whether these are the weights of the policy that is saved in `folder`."""
    return (folder / POLICY_FILE).exists() and (folder / _weights_file(weights)[0]).exists()


def read_description(folder: Path) -> dict[str, Any]:
    """The content of a run's JSON file, whose key "weights" names the other file."""
    if not holds_run(folder):
        if folder.exists():
            raise InputError(f"{folder} is not a run: it has no {POLICY_FILE}.")
        raise InputError(f"{folder} does not exist.")
    return read_versioned(folder / POLICY_FILE, "policy", FORMAT_VERSION)


def read_weights(folder: Path, name: str) -> dict[str, Tensor]:
    """The tensors in the weights file `name`. Raises a `ValueError` if it is missing or has changed."""
    match = _WEIGHTS_FILE.fullmatch(name)
    if match is None or not (folder / name).is_file():
        raise ValueError(f"its weights file {name!r} is missing.")
    content = (folder / name).read_bytes()
    if _checksum(content) != match["checksum"]:
        raise ValueError(f"{name} does not match its checksum.")
    return safetensors.torch.load(content)


def _weights_file(weights: Mapping[str, Tensor]) -> tuple[str, bytes]:
    """Its name and its content."""
    # safetensors refuses tensors that share memory or have gaps.
    separate = {name: tensor.cpu().clone().contiguous() for name, tensor in weights.items()}
    content = safetensors.torch.save(separate)
    return f"weights-{_checksum(content)}.safetensors", content


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_CHECKSUM_DIGITS]
