"""How long the rest of a study will take, and how much disk it needs."""

import logging
from dataclasses import dataclass

from dask.utils import format_bytes

from xsobol.cautions import UsageWarning, warn
from xsobol.progress import duration

logger = logging.getLogger(__name__)
_SECONDS_WORTH_TELLING = 60


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The runs that are left, from what the first of them cost."""

    runs: int
    at_once: int
    seconds_per_run: float
    bytes_per_run: float

    @property
    def seconds(self) -> float:
        return -(-self.runs // self.at_once) * self.seconds_per_run

    @property
    def is_long(self) -> bool:
        return self.seconds >= _SECONDS_WORTH_TELLING

    @property
    def bytes(self) -> int:
        return int(self.runs * self.bytes_per_run)

    def __str__(self) -> str:
        return (
            f"The {self.runs:,} runs that are left will take about {duration(self.seconds)}, "
            f"{self.at_once} at a time, and need about {format_bytes(self.bytes)} of disk."
        )

    def check_room(self, place: str, free: int | None) -> None:
        if free is not None and self.bytes > free:
            warn(
                f"The study needs about {format_bytes(self.bytes)} more disk, but only "
                f"{format_bytes(free)} is free at {place}. Make room, or return fewer cells.",
                UsageWarning,
            )
