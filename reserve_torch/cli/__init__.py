"""The command line: a Hydra config in, one library call, a printed result out."""

from reserve_torch.cli.main import main

__all__ = ["main"]
