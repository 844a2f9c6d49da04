"""A reserve from a kernel machine."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from reserve_torch._core import limits
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Layout
from reserve_torch.models.direct import Decays, DirectModel, DirectSettings

_LEAST_EIGENVALUE = 1e-6
"""As a share of the largest. Float32 cannot resolve a direction of the landmarks' kernel with a smaller one."""
_HESSIAN_ROWS = 100_000
"""The most rows from which the principal Hessian directions are found."""


class Kernel(DirectModel):
    """A reserve that is linear in the Nyström features of a kernel (Williams and Seeger 2001).

    The score is w·φ(x), with φ(x) = K(Z, Z)^(-1/2)·k(Z, x) over the training rows Z that are landmarks. In a log with
    no more rows than `landmarks` every row is one, and the kernel is then exact. Labels enter as one-hot vectors.
    With s the mean squared length of an input, the kernels are:

    - "rbf": exp(-‖x - z‖² / (2·s·bandwidth²))
    - "polynomial": ((1 + x·z / s) / 2)^degree

    Args:
        layout: The D numbers and L labels that it is given.
        kernel: "rbf" (the default) or "polynomial".
        bandwidth: For "rbf". Default 0.7.
        degree: For "polynomial". Default 2.
        landmarks: The most rows in Z. Default 512.
        directions: Above 0, the numbers are first projected on this many learnt directions. Default 0.
        lr: AdamW's learning rate in `fit`. Default 0.02.
        weight_decay: Its weight decay, or several to choose among. Default 0.01.
        link: Whether the score adds to the reserve ("identity", the default) or to its log ("log"). "auto" takes the
            log if the bids have a heavy tail.

    Shapes:
        Numbers (rows, D) and label codes (rows, L) give reserves (rows,), in float64.

    >>> model = Kernel(Layout(numeric=("x", "y"), labels={"slot": 10}), landmarks=8)
    >>> model(torch.randn(5, 2), torch.randint(10, (5, 1))).shape
    torch.Size([5])
    """

    name = "kernel"
    is_slow = True
    landmark_numeric: Tensor
    """The landmarks' numbers, after any projection."""
    landmark_codes: Tensor
    whitening: Tensor
    """K(Z, Z)^(-1/2), up to a rotation."""
    width: Tensor
    """The denominator of the "rbf" kernel."""

    class Settings(DirectSettings):
        lr: PositiveFloat = 2e-2
        weight_decay: Decays = 0.01
        kernel: Literal["rbf", "polynomial"] = "rbf"
        bandwidth: PositiveFloat = 0.7
        degree: int = Field(default=2, ge=1, le=8)
        landmarks: int = Field(default=512, ge=1, le=limits.KERNEL_SIZE)
        directions: int = Field(default=0, ge=0, le=64)
        """Above 0, the numbers are first projected on this many learnt directions. `fit` tries both."""

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        landmarks = self.settings.landmarks
        numbers = self.settings.directions or len(layout.numeric)
        # Each standardised number and each one-hot label adds about 1.
        self._squared_length = max(1, numbers + len(layout.labels))

        self.metric = nn.Parameter(torch.zeros(len(layout.numeric), numbers)) if self.settings.directions else None
        self.register_buffer("landmark_numeric", torch.zeros(landmarks, numbers))
        self.register_buffer("landmark_codes", torch.zeros(landmarks, len(layout.labels), dtype=torch.long))
        self.register_buffer("whitening", torch.eye(landmarks))
        self.register_buffer("width", torch.tensor(2 * self._squared_length * self.settings.bandwidth**2))
        self.weight = nn.Parameter(torch.zeros(landmarks))
        self.bias = nn.Parameter(torch.zeros(()))

    @classmethod
    def for_data(cls, layout: Layout, sample: Batch, **settings: Any) -> Self:
        """An untrained model with no more landmarks than `sample` has rows."""
        asked = cls.Settings.parse(settings, "model")
        landmarks = min(len(sample.numeric), asked.landmarks)
        return super().for_data(layout, sample, **settings | {"landmarks": landmarks})

    def start_at(self, sample: Batch) -> None:
        """Take the scale from `sample`, and draw the landmarks from its rows. If it has too few, some repeat."""
        super().start_at(sample)
        available = len(sample.numeric)
        rows = torch.randperm(available)[torch.arange(self.settings.landmarks) % available]
        if self.metric is not None:
            directions = principal_hessian_directions(sample, self.settings.directions)
            self.metric.data = directions.to(self.metric.dtype).contiguous()
        self.landmark_numeric = self._projected(self.as_input(sample.numeric[rows])).detach()
        self.landmark_codes = sample.codes[rows]
        self.whitening = self._whitening_of_landmarks()

    def gram(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """The kernel between each row and each landmark, of shape (rows, landmarks). The numbers come projected."""
        labels = len(self.layout.labels)
        # |x|² + |z|², to which each label adds 1 on either side.
        squared_lengths: Tensor | float = 2.0 * labels
        if self.layout.numeric:
            dot = _product(numeric, self.landmark_numeric.T)
            of_numbers = numeric.square().sum(1, keepdim=True) + self.landmark_numeric.square().sum(1)
            squared_lengths = of_numbers + squared_lengths
        else:
            dot = numeric.new_zeros(codes.shape[0], self.settings.landmarks)
        for label in range(labels):
            is_same_level = codes[:, label, None] == self.landmark_codes[:, label]
            dot = dot + is_same_level.to(dot.dtype)

        if self.settings.kernel == "polynomial":
            return ((1 + dot / self._squared_length) / 2) ** self.settings.degree
        return ((2 * dot - squared_lengths) / self.width).exp()

    def score(self, numeric: Tensor, codes: Tensor) -> Tensor:
        # Whitening cancels large terms, which needs every digit.
        with _without_mixed_precision(numeric.device.type):
            gram = self.gram(self._projected(numeric), codes)
            landmark_weights = _product(self.whitening, self.weight[:, None])
            return _product(gram, landmark_weights)[:, 0] + self.bias

    def design(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """The dense matrix X of which the reserve is X·w, in units of `scale`. Its columns are a 1 and φ(x)."""
        features = _product(self.gram(self._projected(numeric), codes), self.whitening)
        return F.pad(features, (1, 0), value=1.0)

    @torch.no_grad()
    def set_coefficients(self, w: Tensor) -> None:
        """Take the weights from `w`, which has one for each column of `design`."""
        self.bias.copy_(w[0] - 1)
        self.weight.copy_(w[1:])

    def _projected(self, numeric: Tensor) -> Tensor:
        return numeric if self.metric is None else _product(numeric, self.metric)

    def _whitening_of_landmarks(self) -> Tensor:
        gram = self.gram(self.landmark_numeric, self.landmark_codes)
        eigenvalues, eigenvectors = torch.linalg.eigh(gram.double())
        # Directions that cannot be resolved are dropped, not blown up.
        is_resolved = eigenvalues > _LEAST_EIGENVALUE * eigenvalues[-1]
        whitening = eigenvectors * torch.where(is_resolved, eigenvalues.rsqrt(), 0.0)
        return whitening.to(self.weight.dtype).contiguous()


def principal_hessian_directions(auctions: Batch, count: int) -> Tensor:
    """The directions in the numbers along which the top bid changes most, as unit columns of shape (D, count).

    The first is where the bid curves upwards the most (Li 1992), the second is where it rises, and the others are the
    next most curved. Bids enter by their rank, so that a few wild ones cannot decide.
    """
    bids = auctions.ragged()[0] if auctions.personal else auctions.top
    step = math.ceil(len(auctions.numeric) / _HESSIAN_ROWS)
    bids = bids[::step]
    numeric = auctions.numeric.float()[::step]

    rank = bids.argsort().argsort() / len(bids)
    weighted = numeric * (rank - rank.mean())[:, None]
    most_curved_first = torch.linalg.eigh(numeric.T @ weighted).eigenvectors.flip(1)
    rising = F.normalize(weighted.sum(0), dim=0)
    return torch.column_stack([most_curved_first[:, 0], rising, most_curved_first[:, 1:]])[:, :count]


def _product(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product with all its digits. A GPU may be set to round float32 factors to three, as TF32."""
    if left.is_cuda:
        return (left.double() @ right.double()).to(left.dtype)
    return left @ right


def _without_mixed_precision(device_type: str) -> AbstractContextManager[Any]:
    if device_type in ("cpu", "cuda") and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()
