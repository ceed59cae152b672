"""shim"""

from typing import Any


def Posed(problem: Any) -> Any:
    return problem
