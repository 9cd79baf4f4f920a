"""A summary of any number of values, in constant memory."""

from dataclasses import dataclass, field

MOST_KEPT = 200


@dataclass
class Tally:
    """Its `sample` has the first values. A study deals its ids at random, so that is fair."""

    count: int = 0
    mean: float = 0.0
    least: tuple[float, str] = (float("inf"), "")  # each with whose it is
    most: tuple[float, str] = (float("-inf"), "")
    sample: list[float] = field(default_factory=list)
    _squares: float = 0.0

    def add(self, value: float, whose: str) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self._squares += step * (value - self.mean)
        self.least, self.most = min(self.least, (value, whose)), max(self.most, (value, whose))
        if len(self.sample) < MOST_KEPT:
            self.sample.append(value)

    @property
    def sd(self) -> float | None:
        return (self._squares / (self.count - 1)) ** 0.5 if self.count > 1 else None
