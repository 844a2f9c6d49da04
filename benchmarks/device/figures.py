"""What each part of the benchmark is given, and what it gives back."""

from dataclasses import dataclass, field
from pathlib import Path

_FEWEST = 300


@dataclass(frozen=True)
class Machine:
    device: str
    scale: float = 1.0
    logs: Path | None = None

    def size(self, full_size):
        return max(_FEWEST, round(self.scale * full_size))


@dataclass
class Figure:
    """One line of the table. Times are in seconds."""

    path: str
    ours: float | None = None
    baseline: float | None = None
    against: str = ""
    """What the baseline is."""
    notes: str = ""
    has_failed: bool = False
    details: dict = field(default_factory=dict)
    """Saved, and not printed."""

    def cells(self):
        ours = "" if self.ours is None else duration(self.ours)
        if self.baseline is None:
            return [self.path, ours, "", "", self.notes]
        baseline = f"{duration(self.baseline)}, {self.against}"
        return [self.path, ours, baseline, f"{self.baseline / self.ours:.2f}", self.notes]


def duration(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
