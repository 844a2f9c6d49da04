"""Lightning, and nothing else: the module, the data module, checkpoints and loggers."""

from reserve_torch.training.data import AuctionDataModule
from reserve_torch.training.module import ReserveModule

__all__ = ["AuctionDataModule", "ReserveModule"]
