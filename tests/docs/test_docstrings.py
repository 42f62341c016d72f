"""`help` is enough to use each public name, since the wheel holds no manual."""

import functools
import inspect
import re

import pytest
from public_names import public_objects, signature_of

DOCUMENTED = {
    name: value
    for name, value in public_objects()
    if isinstance(value, property | functools.cached_property)
    or (callable(value) and getattr(value, "__module__", "").startswith("samoa_fd"))
}


def described_in(docstring):
    """The entries of the NumPy sections on parameters, by name."""
    sections = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    titled = zip(sections[1::2], sections[2::2], strict=True)
    text = "".join(body for title, body in titled if title.endswith("Parameters"))
    entries = re.findall(r"^([\w*][\w*, ]*?)( : .*)?\n((?:\n* +\S.*\n?)+)", text, re.MULTILINE)
    return {
        name.strip(" *"): kind + body for names, kind, body in entries for name in names.split(",")
    }


def faults_of(value):
    docstring = inspect.getdoc(
        value.func if isinstance(value, functools.cached_property) else value
    )
    if not docstring or (inspect.isclass(value) and not value.__doc__):
        return ["it has no docstring"]
    described = described_in(docstring)
    parameters = [each for each in signature_of(value) if each.name != "self"]
    faults = []
    for each in parameters:
        if each.name not in described:
            faults.append(f"{each.name} is not described")
        elif each.default is not each.empty and "default" not in described[each.name].lower():
            faults.append(f"the default of {each.name} is not given")
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        names = {each.name for each in parameters}
        faults += [f"there is no parameter {name}" for name in described.keys() - names]
    return faults


def test_every_public_name_and_parameter_is_described():
    faults = [f"{name}: {each}" for name, value in DOCUMENTED.items() for each in faults_of(value)]
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_a_gap_in_a_docstring_is_noticed():
    def area(width, height=1, *, unit="m"):  # noqa: D417
        """The area of a rectangle.

        Parameters
        ----------
        height, depth : float
            In m.
        unit : str, default "m"
            Of both sides.
        """

    area.__module__ = "samoa_fd"
    assert faults_of(area) == [
        "width is not described",
        "the default of height is not given",
        "there is no parameter depth",
    ]
