"""A study's page, which a notebook shows."""

import html
import os
from dataclasses import dataclass, field

from cokg._convert import FilePath

# That of an answer with two parameters. A longer page scrolls.
_HEIGHT = 900


def write_private(path: FilePath, text: str) -> None:
    """Write a file that, if it is new, only its owner can read."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    with open(descriptor, "w", encoding="utf-8", newline="") as file:
        file.write(text)


@dataclass(frozen=True)
class Page:
    """One HTML file that needs no other, and runs no script."""

    html: str = field(repr=False)

    def save(self, path: FilePath) -> None:
        """Write it to a file."""
        write_private(path, self.html)

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {_HEIGHT}px; border: 0"
        source = html.escape(self.html)
        return f'<iframe title="cokg" sandbox style="{style}" srcdoc="{source}"></iframe>'


@dataclass(frozen=True)
class Worded:
    """A result that prints as the programs print it."""

    text: str = field(default="", repr=False, compare=False, kw_only=True)

    def __str__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        style = "white-space: pre-wrap; font-family: monospace"
        return f'<pre style="{style}">{html.escape(self.text)}</pre>'
