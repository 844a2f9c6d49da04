"""What CUDA allows of an operator, and which operators make the host wait."""

import torch

from tests.pretend_cuda.memory import is_on_device, tensors_in

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_A_HOST_SCALAR = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_", *INDEXING}
"""Beside the pointwise operators, which all do."""
_PRODUCTS_OF_TWO_MATRICES = {"mm", "bmm", "addmm", "baddbmm"}
_MATRIX_PRODUCTS = {"mv", "dot", "addmv", *_PRODUCTS_OF_TWO_MATRICES}

_GIVE_A_PYTHON_VALUE = {"_local_scalar_dense", "equal", "allclose"}
_SIZED_BY_VALUES = {"nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"}
_CHECK_FOR_FAILURE = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"}
_ALWAYS_SYNC = _GIVE_A_PYTHON_VALUE | _SIZED_BY_VALUES | _CHECK_FOR_FAILURE


def check(operator, name, arguments, on_host):
    """Raise what CUDA would, for an operator that has a tensor on the device and the tensors `on_host`."""
    if name in _MATRIX_PRODUCTS and not arguments[0].is_floating_point():
        raise RuntimeError(f"{name} is not implemented on CUDA for {arguments[0].dtype}")
    for tensor in on_host:
        if not _may_be_on_host(tensor, operator, name, arguments):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu")


def syncs(operator, name, arguments, keywords):
    """Whether the host must wait for the device before this operator can return."""
    if name in INDEXING:
        has_mask = any(index.dtype == torch.bool for index in tensors_in(arguments[1]) if is_on_device(index))
        # A mask is turned into positions, unless one number from the host is written through it.
        fills_with_a_number = name != "index" and not is_on_device(arguments[2])
        return has_mask and not fills_with_a_number
    if name == "repeat_interleave":
        return keywords.get("output_size") is None
    return name in _ALWAYS_SYNC


def rounds_to_tf32(name, inputs):
    """Whether the operator multiplies matrices of float32, and the user has allowed that to lose digits."""
    is_allowed = torch.get_float32_matmul_precision() != "highest"
    return is_allowed and name in _PRODUCTS_OF_TWO_MATRICES and inputs[0].dtype == torch.float32


def as_tf32(matrix):
    """The matrix with only the first 10 of float32's 23 bits of mantissa."""
    return (matrix.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)


def _may_be_on_host(tensor, operator, name, arguments):
    is_first = tensor is arguments[0]
    if name in INDEXING and any(tensor is index for index in arguments[1]):
        return True
    if tensor.ndim > 0 or (is_first and operator._schema.is_mutable):
        return False
    if torch.Tag.pointwise in operator.tags or name.startswith("_foreach"):
        return True
    return name in _TAKE_A_HOST_SCALAR and not is_first
