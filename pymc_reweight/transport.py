"""Send a function to another process, and bring back what it returns or raises.

The function goes by cloudpickle, which copies the classes of a script or notebook. A pool's own
pickle could not return their instances, and an exception that it cannot rebuild breaks the pool.
So the worker sends plain bytes, which name those classes by their number.
"""

import io
import operator
import os
import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle

from .arrays import library_of


class Portable:
    """A function that reaches other processes even if it is a lambda, and is rebuilt there once."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._payload = function, b""
        self._classes: list[type] = []

    def __call__(self, item: Any) -> Any:
        return self._function(item)

    def __reduce__(self) -> Any:
        if not self._payload:
            sender = _Sender(file := io.BytesIO())
            # The random prefix keeps a worker from reusing an earlier run's copy and its state.
            sender.dump((os.urandom(8), self._function))
            self._classes = list(sender.classes)
            sender.dump(self._classes)
            self._payload = file.getvalue()
        return _Remote, (self._payload,)

    def value_of(self, result: Any) -> Any:
        """What the function returned, given its task's result. What it raised is raised here."""
        if not isinstance(result, _Reply):
            return result
        value, error = _Receiver(result.data, self._classes).load()
        if error is not None:
            raise error
        return value


@dataclass(frozen=True)
class _Reply:
    data: bytes


class _Remote:
    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def __call__(self, item: Any) -> _Reply:
        function, numbers = _restored(self._payload)
        try:
            return _Reply(_Replier.dumps((function(item), None), numbers))
        except BaseException as error:
            return _Reply(_Replier.dumps((None, error), numbers))


@lru_cache(maxsize=4)
def _restored(payload: bytes) -> tuple[Callable[[Any], Any], dict[type, int]]:
    reader = pickle.Unpickler(io.BytesIO(payload))
    (_, function), classes = reader.load(), reader.load()
    return function, {cls: number for number, cls in enumerate(classes)}


class _Sender(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: list[type] = []
        self._nodes: set[Any] = set()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type):
            self.classes.append(obj)
        elif library_of(obj) == "pytensor" and (nodes := self._unsent_ancestors(obj)):
            # With its inputs sent first, a long chain of operations needs no deep recursion.
            return operator.getitem, ([*nodes, obj], -1)
        return super().reducer_override(obj)

    def _unsent_ancestors(self, variable: Any) -> list[Any]:
        """The nodes of a PyTensor variable's graph, each after those of its inputs."""
        order, pending = [], [(getattr(variable, "owner", None), False)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                order.append(node)
            elif node is not None and node not in self._nodes:
                self._nodes.add(node)
                pending += [(node, True), *((x.owner, False) for x in node.inputs)]
        return order


class _Replier(cloudpickle.Pickler):
    numbers: dict[type, int]
    # The ids of the exceptions whose attributes are being tried, since one may refer to itself.
    within: frozenset[int]

    @classmethod
    def dumps(
        cls, value: Any, numbers: dict[type, int], within: frozenset[int] = frozenset()
    ) -> bytes:
        pickler = cls(file := io.BytesIO())
        pickler.numbers, pickler.within = numbers, within
        pickler.dump(value)
        return file.getvalue()

    def persistent_id(self, obj: Any) -> int | None:
        return self.numbers.get(obj) if isinstance(obj, type) else None

    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, BaseException):
            return super().reducer_override(obj)
        if id(obj) in self.within:
            raise pickle.PicklingError("The exception refers to itself.")
        base: Any = next(cls for cls in type(obj).__mro__ if cls.__module__ == "builtins")
        if type(obj).__reduce__ is not base.__reduce__:
            return NotImplemented
        reduced: Any = base.__reduce__(obj)
        args, rest = reduced[1], reduced[2:]
        state: Any = object.__getstate__(obj)
        attributes = dict(*rest) | (state[1] if isinstance(state, tuple) else {})
        if obj.__traceback__:
            place = "".join(traceback.format_tb(obj.__traceback__)).rstrip()
            attributes["__notes__"] = [*attributes.get("__notes__", []), f"In a worker:\n{place}"]
        attributes = {name: self._sendable(x, obj) for name, x in attributes.items()}
        return _exception, (type(obj), base, [self._sendable(x, obj) for x in args], attributes)

    def _sendable(self, value: Any, owner: BaseException) -> Any:
        """The value, or its repr if it cannot travel, as a lock or an open file cannot."""
        try:
            self.dumps(value, self.numbers, self.within | {id(owner)})
        except Exception:
            return repr(value)
        return value


def _exception(cls: type, base: Any, args: list[Any], attributes: dict[str, Any]) -> BaseException:
    """Rebuilt by its built-in base class, since its own constructor may take other arguments."""
    error = base.__new__(cls, *args)
    base.__init__(error, *args)
    for name, value in attributes.items():
        base.__setattr__(error, name, value)
    return error


class _Receiver(pickle.Unpickler):
    def __init__(self, data: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(data))
        self._classes = classes

    def persistent_load(self, number: int) -> type:
        return self._classes[number]
