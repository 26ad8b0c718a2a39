"""A program written against a release still finds its names, and can call them as it did."""

import json
import runpy
from pathlib import Path

RELEASED = Path(__file__).parents[1] / "released"


def positional(parameters):
    return [parameter for parameter in parameters if not parameter.startswith("*")]


def test_every_released_name_takes_its_arguments_and_any_new_one_has_a_default():
    today = runpy.run_path(str(RELEASED / "python_names.py"))["names"]()
    released = json.loads((RELEASED / "v2/python.json").read_text())
    assert released.keys() - today.keys() == set()
    for name, before in released.items():
        now = today[name]
        assert positional(now)[: len(positional(before))] == positional(before), name
        assert set(before) <= set(now), name
        assert all("=" in added for added in set(now) - set(before)), name
