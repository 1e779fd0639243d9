"""What an experiment needs to know beyond its cells."""

from pathlib import Path
from typing import NamedTuple


class Settings(NamedTuple):
    """`tiny` cuts training and sample sizes to what shows that the code runs."""

    cohorts: Path
    tiny: bool = False

    def size(self, full: int) -> int:
        """A count of steps or of draws."""
        return max(full // 100, 8) if self.tiny else full
