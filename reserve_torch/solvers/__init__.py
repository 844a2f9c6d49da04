"""Optimisers that need no autograd. The compiled ones load from their own modules, to spare the import."""

from reserve_torch.solvers.myerson import guarded_reserve, myerson_reserve
from reserve_torch.solvers.sweep import best_multiple, best_reserve, best_reserve_by_group

__all__ = ["best_multiple", "best_reserve", "best_reserve_by_group", "guarded_reserve", "myerson_reserve"]
