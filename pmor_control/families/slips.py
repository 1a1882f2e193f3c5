"""What a family says when it is taken for one system."""

from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn

import control as ct

_PICK = "A family holds one model for each parameter value. Pick a member first, as in family[p]"


class NotASystem:
    """python-control asks its arguments for attributes and for arithmetic, and is told why not."""

    def _refuse(self, *others: Any) -> NoReturn:
        raise TypeError(f"{_PICK}.")

    __add__ = __sub__ = __mul__ = __truediv__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse

    if not TYPE_CHECKING:  # or a type checker would let every misspelling pass

        def __getattr__(self, name: str) -> NoReturn:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if not name.startswith("_") and name in _system_attributes():
                message = f"{_PICK}: the {message}"
            raise AttributeError(message, name=name, obj=self)


@cache
def _system_attributes() -> set[str]:
    """Those of a system, and of the responses that python-control's plots take in its place."""
    system = ct.ss(-1, 1, 1, 0, dt=0)
    return {*dir(system), *dir(ct.frd(system, [1, 2])), "num", "den", "response", "plot"}
