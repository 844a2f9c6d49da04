"""Pricing many rows in float32, which is nearly twice as quick as the float64 in which a policy is served.

A reserve is one of a list of prices, so rounding changes it only where two prices are worth nearly the same. Those few
rows are priced again in float64.
"""

import copy

import torch
from torch import Tensor

from reserve_torch.models.chunks import map_unique_rows
from reserve_torch.models.curves.base import CurveModel

_FEWEST_ROWS = 5000
"""Fewer do not repay the copy of the model."""
_CHUNK_ROWS = 2000
_NO_WINNER = -1
_CLOSE_CALL = 1e-5
"""As a share of the money at stake. Float32 confuses prices whose worth differs by up to about a tenth of this."""


def screened_reserves(model: CurveModel, *inputs: Tensor) -> Tensor:
    """The model's reserves for `inputs`, which are its arguments. Its curves must be smooth in its numbers."""
    numeric = inputs[0]
    if len(numeric) < _FEWEST_ROWS or numeric.dtype != torch.float64 or not _keeps_all_digits(numeric.device):
        return map_unique_rows(model, *inputs)
    rough = copy.deepcopy(model).float()
    places = torch.arange(len(model.prices), dtype=torch.float32)

    def clear_winner(numeric: Tensor, codes: Tensor, value: Tensor | None = None) -> Tensor:
        """The index of each row's best price, or `_NO_WINNER` for a close call."""
        value = (numeric.new_zeros(()) if value is None else value).float()
        worth = rough.worth(numeric.float(), codes, value)
        most = worth.amax(1)
        at_stake = most.abs() + value.abs() + rough.fill_value
        least_to_contend = most - _CLOSE_CALL * at_stake
        # Ones and zeros as floats, since `argmax` and comparisons are several times as slow.
        is_contender = worth.sub_(least_to_contend[:, None]).sign_().relu_()
        has_one_contender = is_contender.sum(1) == 1
        place_of_contender = (is_contender @ places).long()
        return place_of_contender.where(has_one_contender, _NO_WINNER)

    best = map_unique_rows(clear_winner, *inputs, size=_CHUNK_ROWS)
    reserves = model.prices[best] * model.multiple
    is_close = best == _NO_WINNER
    if is_close.any():
        reserves[is_close] = map_unique_rows(model, *(matrix[is_close] for matrix in inputs))
    return reserves


def _keeps_all_digits(device: torch.device) -> bool:
    """Whether a float32 product keeps all its digits. A GPU may round its factors, as may a CPU that was asked to."""
    precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return device.type == "cpu" and precision in ("none", "ieee") and not torch.is_autocast_enabled("cpu")
