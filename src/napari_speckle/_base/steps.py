"""Long computations are generators, so that a caller can watch them and stop them."""

import inspect
from collections.abc import Callable, Generator
from contextlib import closing
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

T = TypeVar("T")
Y = TypeVar("Y")
Z = TypeVar("Z")
P = ParamSpec("P")

# Yields the fraction done, from 0 to 1, several times a second; returns the result.
Steps = Generator[float, None, T]


def finish(steps: Generator[Any, None, T]) -> T:
    """Run a generator to its end and return its result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def part_of(steps: Steps[T], start: float, stop: float) -> Steps[T]:
    """Report a step's progress as a part of the whole."""
    return relay(steps, lambda done: start + (stop - start) * done)


def relay(steps: Generator[Y, None, T], convert: Callable[[Y], Z]) -> Generator[Z, None, T]:
    """Pass on a generator's result, and what it yields after `convert`."""
    with closing(steps):
        while True:
            try:
                news = next(steps)
            except StopIteration as end:
                return end.value
            yield convert(news)


def blocking(steps: Callable[P, Steps[T]], name: str) -> Callable[P, T]:
    """Return a function called `name` that runs `steps` to its end."""

    @wraps(steps)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        return finish(steps(*args, **kwargs))

    signature = inspect.signature(steps)
    result = get_args(signature.return_annotation)[-1]
    run.__name__ = run.__qualname__ = name
    run.__annotations__ = steps.__annotations__ | {"return": result}
    run.__dict__["__signature__"] = signature.replace(return_annotation=result)
    return run
