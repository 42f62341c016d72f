"""The installed plugins. A broken one is an error only when it is asked for."""

from __future__ import annotations

import difflib
from importlib.metadata import EntryPoint, distributions
from typing import TYPE_CHECKING

from samoa_fd._errors import InputError

if TYPE_CHECKING:
    from samoa_fd.run._simulation import Plugin

COMMANDS = ("check", "fetch")

_GROUP = "samoa_fd.plugins"


class Registry:
    """The plugins' entry points in all installed packages. Each is loaded only on request."""

    def __init__(self) -> None:
        self._entries: dict[str, dict[str, EntryPoint]] = {}  # by name, then by package
        self._unreadable: list[str] = []
        seen = set()
        for package in distributions():
            text = package.read_text("entry_points.txt") or ""
            if _GROUP not in text:
                continue
            owner = (package.metadata["Name"] or "").lower().replace("_", "-")
            if owner in seen:  # an older copy, further down the path
                continue
            seen.add(owner)
            try:
                for entry in package.entry_points.select(group=_GROUP):
                    self._entries.setdefault(entry.name, {})[owner] = entry
            except (TypeError, ValueError):
                self._unreadable.append(owner)

    def entry(self, name: str) -> EntryPoint:
        """The entry point of a plugin. A bundled plugin wins over others of the same name."""
        if name not in self._entries:
            names = sorted(self._entries)
            near = difflib.get_close_matches(name, [*names, *COMMANDS], n=1)
            advice = f"did you mean {near[0]}?" if near else f"begin with {' or '.join(names)}"
            raise InputError(f"there is no plugin '{name}'; {advice}")
        if name in COMMANDS:
            raise InputError(f"{name} is a command of samoa-fd; give the plugin another name")
        claims = self._entries[name]
        if len(claims) > 1 and "samoa-fd" not in claims:
            raise InputError(
                f"the packages {' and '.join(sorted(claims))} each provide a plugin {name}; "
                "uninstall all but one"
            )
        return claims.get("samoa-fd") or next(iter(claims.values()))

    def load(self, name: str) -> Plugin:
        """Imports a plugin, or raises an InputError that says why it is broken."""
        from samoa_fd.run._simulation import Plugin

        entry = self.entry(name)
        try:
            plugin = entry.load()
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(
                f"the plugin {name} does not load ({cause}); repair or reinstall it"
            ) from error
        if not isinstance(plugin, Plugin):
            raise InputError(
                f"the entry point {entry.value} is not a samoa_fd.toolkit.Plugin, but of the type "
                f"{type(plugin).__name__}; let it name the Plugin object"
            )
        return plugin

    def descriptions(self) -> list[tuple[str, str]]:
        """Each name with the first line of its description, or with why it is broken."""
        rows = []
        for name, claims in sorted(self._entries.items()):
            try:
                rows.append((name, self.load(name).description.strip().partition("\n")[0]))
            except InputError as error:
                rows.append((name, f"BROKEN: {error}"))
            for owner in sorted(claims.keys() - {"samoa-fd"}) if "samoa-fd" in claims else ():
                rows.append((name, f"BROKEN: {owner} takes the name of a bundled plugin"))
        for owner in self._unreadable:
            rows.append((owner, "BROKEN: its entry points cannot be read; reinstall it"))
        return rows
