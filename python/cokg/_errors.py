"""Exceptions, whose remedies name Python's keywords in place of the programs' flags."""

import re

_SWITCHES = ("accept-changes", "carry-over", "correct", "replace", "skip-bad-rows")
_OPTIONS = (
    "budget|cell|decimal|epsilon|expect|first-seed|goal|ignore|kit|listen|max-epsilon|noise|"
    "noisy-site|offsets|page-token|page|range|result-column|sd-column|sd|seeds|server|sheet|state|"
    "strategies|study|valid-for|vary"
)
_PHRASES = {
    **{f"--{flag}": f"`{flag.replace('-', '_')}=True`" for flag in _SWITCHES},
    "--allow-privacy-change": "`allow_change=True` to the `Privacy`",
    "'--set <KEY=VALUE>'": "`settings`",
    "privacy flags": "`privacy`",
    "cokg-agent audit": "Site.audit",
    "`cokg-agent export` and `import`": "`Site.export` and `Site.import_table`",
    "`run`, `ask` or `import`": "`run`, `ask` or `import_table`",
}
# Advice for study files and for programs, and the same for dicts and for functions.
_ADVICE = {
    r"sections headed \[\[(\w+)\]\], with double brackets": r"a list of dicts ([[\1]] in a file)",
    r"add a line such as: (\w+) = ": r"add it, as in \1 = ",
    r"print it as in `(.*): 1234\.5`": r"return it under the key `\1`",
}
# A flag, perhaps in quotes, with the placeholder that stands for its value.
_OPTION = re.compile(rf"('?)--({_OPTIONS})(?![\w-])(?: <[^>]*>| FILE)?\1")


class CokgError(Exception):
    """Something stopped cokg. The message gives the cause and the remedy."""

    __module__ = "cokg"


class InputError(CokgError, ValueError):
    """An argument, a study or a table is wrong. Nothing of it was stored."""

    __module__ = "cokg"


def in_python_words(message: str) -> str:
    """Replace the flags in a message by the keywords that stand for them."""
    for phrase, keyword in _PHRASES.items():
        message = message.replace(phrase, keyword)
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    return _OPTION.sub(lambda found: f"`{found[2].replace('-', '_')}`", message)


def from_native(message: str, is_bad_input: bool) -> CokgError:
    """Make the exception that the native module raises."""
    return (InputError if is_bad_input else CokgError)(in_python_words(message))
