"""Which object of this process has a state folder.

A notebook's cell that is run again makes a new one while the old one lives, so the new takes over.
"""

import os
import weakref
from collections.abc import Callable

from cokg._convert import FilePath

_RELEASES: dict[tuple[int, type, str], weakref.WeakMethod[Callable[[], None]]] = {}


def take_over(folder: FilePath, owner: type, release: Callable[[], None]) -> None:
    """Make the last such owner let go of a folder, and keep `release` for the next time."""
    key = (os.getpid(), owner, os.path.realpath(folder))
    if (earlier := _RELEASES.get(key)) and (let_go := earlier()):
        let_go()
    _RELEASES[key] = weakref.WeakMethod(release)
