"""Long computations are generators, so that a caller can watch them and stop them."""

from collections.abc import Generator
from typing import Any, TypeVar

T = TypeVar("T")

# Yields the fraction done, from 0 to 1, several times a second; returns the result.
Steps = Generator[float, None, T]


def finish(steps: Generator[Any, None, T]) -> T:
    """Run a generator to its end and return its result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value
