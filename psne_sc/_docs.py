"""Complete the public docstrings from the options' definitions."""

import re
from collections.abc import Callable
from inspect import cleandoc, signature
from textwrap import indent
from typing import TypeVar

from ._input.options.definitions import OPTIONS

Documented = TypeVar("Documented", bound=Callable[..., object])

# Further sections of parameters, for a call that has too many for one list.
GROUPS = (
    "Counts and Modalities",
    "Time and Space",
    "The Rate Model",
    "The Layout",
    "Running",
    "From the Paper",
)

_HEADINGS = "|".join(["Parameters", *GROUPS])
_SECTION = re.compile(rf"^((?:{_HEADINGS})\n-+\n)(.*?)(?=\n\n[\w ]+\n---|\Z)", re.S | re.M)
_ENTRY = re.compile(r"^(\w+)$\n?((?: {4}.*\n?)*)", re.MULTILINE)


def shared_parameters(function: Documented) -> Documented:
    """Describe each parameter that the docstring does not, as the option of that name.

    One that is named in no section goes under "Parameters". Each is in the signature's order.
    """
    if not function.__doc__:
        return function
    doc = cleandoc(function.__doc__)
    places = {
        name: (heading, text.rstrip())
        for heading, entries in _SECTION.findall(doc)
        for name, text in _ENTRY.findall(entries)
    }

    def completed(section: re.Match[str]) -> str:
        entries = []
        for name in signature(function).parameters:
            heading, text = places.get(name, ("Parameters", ""))
            if section[1].startswith(heading):
                entries.append(f"{name}\n{text or indent(cleandoc(OPTIONS[name].doc), '    ')}")
        return section[1] + "\n".join(entries)

    function.__doc__ = _SECTION.sub(completed, doc)
    return function
