"""The plain function that goes with a generator of steps, with no second copy of its signature."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, get_args

from .._steps import Steps, finish

P = ParamSpec("P")
T = TypeVar("T")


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
