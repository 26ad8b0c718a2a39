import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT, run

UNITS = sorted((ROOT / "deploy/systemd").iterdir())
MANIFESTS = sorted((ROOT / "deploy/kubernetes").iterdir())


@pytest.mark.parametrize("unit", UNITS, ids=lambda path: path.name)
def test_a_unit_verifies_and_its_command_line_is_understood(lab, unit):
    text = unit.read_text().replace("/usr/local/bin", str(ROOT / "target/debug"))
    (lab.folder / unit.name).write_text(text)
    verify = ["systemd-analyze", "verify", lab.folder / unit.name]
    done = subprocess.run(verify, capture_output=True, text=True)
    # An unknown key is only a warning.
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr

    command = re.search("ExecStart=(.*)", text.replace("\\\n", ""))[1]
    command = command.replace("/etc/cokg", "absent").replace("/var/lib", ".")
    done = subprocess.run(command.split(), capture_output=True, text=True, cwd=lab.folder)
    assert done.returncode == 2 and "absent/" in done.stderr, done.stderr


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda path: path.name)
def test_a_manifest_is_valid_and_a_misspelt_one_is_not(tmp_path, manifest):
    validate = [Path(sys.executable).with_name("kubernetes-validate"), "--strict"]
    assert run(*validate, manifest).count("passed for resource") == 2
    misspelt = tmp_path / manifest.name
    misspelt.write_text(manifest.read_text().replace("readinessProbe", "readynessProbe"))
    assert subprocess.run([*validate, misspelt], capture_output=True).returncode != 0
