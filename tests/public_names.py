"""The public interface, as the tests of releases and of docstrings go through it."""

import importlib
import inspect

PLUGINS = "adr", "conservation_law", "porous_media", "shallow_water", "wave"
MODULES = "samoa_fd", "samoa_fd.marking", "samoa_fd.toolkit"
MODULES += tuple(f"samoa_fd.plugins.{name}" for name in PLUGINS)


def public_objects():
    """Each public name, and each public member that a class gets from samoa-fd."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (value := getattr(module, name))
            bases = value.__mro__ if inspect.isclass(value) else ()
            own = [base for base in bases if base.__module__.startswith("samoa_fd")]
            for member in sorted({each for base in own for each in vars(base)}):
                if member == "__call__" or not member.startswith("_"):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def signature_of(value):
    """The parameters that samoa-fd declares for a function or a class."""
    is_ours = callable(value) and getattr(value, "__module__", "").startswith("samoa_fd")
    if not is_ours or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return list(inspect.signature(value).parameters.values())
