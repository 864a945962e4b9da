"""Every public call describes each of its parameters once."""

import re
from inspect import getdoc, signature

import pytest

import psne_sc

CALLS = [
    getattr(module, name)
    for module in (psne_sc.tl, psne_sc.pp, psne_sc.get)
    for name in module.__all__
]


def described(text):
    return re.findall(r"^(\w+)\n {4}\S", text, re.MULTILINE)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_each_parameter_is_described_once(call):
    parameters = getdoc(call).split("\nReturns\n")[0]
    assert described(parameters) == list(signature(call).parameters)


def test_the_map_leads_with_a_few_options_and_ends_with_the_paper():
    doc = getdoc(psne_sc.tl.psne)
    first = described(doc.split("\nCounts and Modalities\n")[0])
    assert {"layer", "batch_key"} < set(first) and len(first) < 8
    assert {"sharpness", "epsilon"} < set(described(doc.split("\nFrom the Paper\n")[1]))
