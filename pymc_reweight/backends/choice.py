"""The caller's choice of a back end for the model's density."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from importlib.util import find_spec
from typing import ParamSpec, TypeVar

from ..arrays import require_choice
from .cores import on_all_cores

_CHOSEN = ContextVar("backend", default="numpy")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def wants_jax() -> bool:
    return _CHOSEN.get() == "jax"


def takes_backend(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public function on all cores, and on the back end that its `backend` names."""

    @wraps(function)
    def on_backend(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        backend = options.get("backend", "numpy")
        require_choice(backend, ["numpy", "jax"], "backend")
        if backend == "jax" and not find_spec("jax"):
            raise ImportError("backend='jax' needs JAX. Install this package's jax extra.")
        token = _CHOSEN.set(str(backend))
        try:
            with on_all_cores():
                return function(*args, **options)
        finally:
            _CHOSEN.reset(token)

    return on_backend
