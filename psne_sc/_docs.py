"""Complete the public docstrings from the options' definitions."""

import re
from collections.abc import Callable
from inspect import cleandoc, signature
from textwrap import indent
from typing import TypeVar

from ._input.options.definitions import OPTIONS

Documented = TypeVar("Documented", bound=Callable[..., object])

_SECTION = re.compile(r"(?<=Parameters\n-{10}\n).*?(?=\n\n\w+\n---|\Z)", re.DOTALL)
_ENTRY = re.compile(r"^(\w+)\n((?: {4}.*\n?)+)", re.MULTILINE)


def shared_parameters(function: Documented) -> Documented:
    """List the parameters in the signature's order. One that is not described is an option."""

    def completed(section: re.Match[str]) -> str:
        own = dict(_ENTRY.findall(section[0]))
        return "\n".join(
            f"{name}\n{own.get(name, '').rstrip() or indent(cleandoc(OPTIONS[name].doc), '    ')}"
            for name in signature(function).parameters
        )

    if function.__doc__:
        function.__doc__ = _SECTION.sub(completed, cleandoc(function.__doc__))
    return function
