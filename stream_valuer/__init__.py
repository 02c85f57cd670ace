"""What each document in a retrieval corpus is worth, continuously."""

from importlib import import_module
from typing import TYPE_CHECKING

from stream_valuer.errors import InputError, StoreError, StreamValuerError

if TYPE_CHECKING:
    from stream_valuer.api.logs import value_logs
    from stream_valuer.api.one_shot import knn_shapley
    from stream_valuer.api.served import served_shapley
    from stream_valuer.api.valuer import Valuer
    from stream_valuer.api.values import Values

__all__ = [
    "InputError",
    "StoreError",
    "StreamValuerError",
    "Valuer",
    "Values",
    "knn_shapley",
    "served_shapley",
    "value_logs",
]

# Imported on first use, so that the command line starts without NumPy and Numba.
_MODULES = {
    "Valuer": "valuer",
    "Values": "values",
    "knn_shapley": "one_shot",
    "served_shapley": "served",
    "value_logs": "logs",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
