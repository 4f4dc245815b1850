"""How the fields of a class that was saved in format 1 become today's.

Each function takes the decoded fields by name, and returns those that the class has now.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]

FROM_FORMAT_1: dict[str, Callable[[Fields], Fields]] = {
    "inference.Trials": lambda fields: fields | {"_kind": None},
}
