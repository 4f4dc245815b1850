"""Every task that has a name."""

from importlib import import_module
from typing import Any

from bayes_cortex.core._listing import Listing

TASKS = Listing(
    "task",
    __package__,
    {
        "coin": ("_coin:CoinTask", "0s and 1s from a coin of unknown bias"),
        "urn": ("_urn:UrnTask", "0s and 1s from one of two urns"),
        "gaussian": ("_gaussian:GaussianTask", "numbers around a quantity that may move"),
        "symbols": ("_symbols:SymbolsTask", "a stream of labels"),
        "bandit": ("_bandit:BanditTask", "choices of arms, and their outcomes"),
    },
)


def class_of(task: Any) -> Any:
    """From a task, its class or its name. None gives `Task` itself, whose trials need this."""
    base = import_module(f"{__package__}._task").Task
    if task is None:
        return base
    kind = task if isinstance(task, type) else type(task)
    return kind if issubclass(kind, base) else TASKS.load(task)
