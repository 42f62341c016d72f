"""What a program written against a release may use is still there, and is called alike.

To record a release, run `python -m release.test_interface > release/interface-COMMIT.jsonl` in
the folder of the tests.
"""

import importlib
import json
from pathlib import Path

import pytest
from public_names import PLUGINS, public_objects, signature_of


def parameters_of(value):
    """As they are written, without annotations. An opaque default is `...`."""
    words = []
    for each in signature_of(value):
        if each.kind is each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        text = str(each.replace(annotation=each.empty))
        words.append(f"{each.name}=..." if "<" in text else text)
    return words


def interface():
    """Parameters by public name; the default and the unit by command-line option."""
    from samoa_fd.run._common import COMMON_OPTIONS

    found = {name: parameters_of(value) for name, value in public_objects()}
    plugins = [importlib.import_module(f"samoa_fd.plugins.{name}").PLUGIN for name in PLUGINS]
    options = [*COMMON_OPTIONS, *(option for plugin in plugins for option in plugin.options)]
    return found | {f"-{option.name}": [option.default, option.unit] for option in options}


def takes_the_same_calls(released, present):
    """Parameters keep their place and their default, and new ones are optional."""

    def positional(words):
        stars = [place for place, word in enumerate(words) if word[0] == "*"]
        return [word.partition("=")[0] for word in words[: min(stars, default=None)]]

    names = {word.partition("=")[0] for word in present}
    return (
        positional(present)[: len(positional(released))] == positional(released)
        and all(word in present or word in names or word == "*" for word in released)
        and all("=" in word or word[0] == "*" or word in released for word in present)
    )


@pytest.mark.parametrize(
    "record", sorted(Path(__file__).parent.glob("interface-*.jsonl")), ids=lambda path: path.stem
)
def test_names_parameters_and_options_of_a_release_are_kept(record):
    released, present = dict(map(json.loads, record.read_text().splitlines())), interface()
    assert sorted(released.keys() - present.keys()) == []
    changed = {
        name: (then, present[name])
        for name, then in released.items()
        if then != present[name]
        and (name[0] == "-" or not takes_the_same_calls(then, present[name]))
    }
    assert changed == {}


@pytest.mark.parametrize(
    ("present", "is_kept"),
    [
        ("a b=1 * c=2 d=3", True),
        ("a=0 b=1 c=2", True),
        ("b=1 a * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=5 * c=2", False),
        ("a b * c=2", False),
        ("a b=1", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_a_broken_call_is_noticed(present, is_kept):
    assert takes_the_same_calls(["a", "b=1", "*", "c=2"], present.split()) == is_kept


if __name__ == "__main__":
    for entry in interface().items():
        print(json.dumps(entry))
