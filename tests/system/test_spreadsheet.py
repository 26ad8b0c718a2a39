"""Sheets from `ask`, filled in and saved by a real LibreOffice."""

import json
import os
import shutil
import subprocess

import pytest
from conftest import run

STUDY = """
goal = "maximize"
batch = 12
parameter = [
    { name = "Temperature (°C)", type = "float", low = 20, high = 120 },
    { name = "loading", type = "float", low = 1e-4, high = 10, log = true },
    { name = "minutes", type = "int", low = 5, high = 6000 },
    { name = "additive", type = "choice", values = ["=1+1", "05", "1-2", "Et₃N, dry", true] },
]
"""
# Debian's own Python has the bridge to LibreOffice.
OFFICE_PYTHON = "/usr/bin/python3"
# Types a formula and a note into each row but the last, corrects a setting, sorts by the result,
# and saves as a workbook and as the locale's CSV.
FILL_IN = """
import os, sys, time, uno
from com.sun.star.beans import PropertyValue
from com.sun.star.table import TableSortField

pipe, folder, delimiter = sys.argv[1:]
def settings(**named):
    return tuple(PropertyValue(Name=name, Value=value) for name, value in named.items())

local = uno.getComponentContext()
resolver = local.ServiceManager.createInstance("com.sun.star.bridge.UnoUrlResolver")
for _ in range(1200):
    try:
        office = resolver.resolve(f"uno:pipe,name={pipe};urp;StarOffice.ServiceManager")
        break
    except Exception:
        time.sleep(0.1)
desktop = office.createInstance("com.sun.star.frame.Desktop")
plate = f"file://{folder}/plate.xlsx"
book = desktop.loadComponentFromURL(plate, "_blank", 0, settings(Hidden=True))
sheet = book.Sheets.getByIndex(0)
sheet.getCellRangeByName("G1").String = "notes"
sheet.getCellRangeByName("B2").Value = 77.25
for row in range(2, 13):
    sheet.getCellRangeByName(f"F{row}").Formula = f"=B{row}/4+1000"
    sheet.getCellRangeByName(f"G{row}").String = "cloudy; 1,5 h late"
by_result = uno.Any("[]com.sun.star.table.TableSortField", (TableSortField(Field=5),))
sheet.getCellRangeByName("A2:G13").sort(settings(SortFields=by_result))
book.storeToURL(f"file://{folder}/filled.xlsx", settings(FilterName="Calc MS Excel 2007 XML"))
as_csv = settings(FilterName="Text - txt - csv (StarCalc)", FilterOptions=f"{delimiter},34,76")
book.storeToURL(f"file://{folder}/filled.csv", as_csv)
book.close(True)
desktop.terminate()
# The bridge's threads are still freeing Python objects, and crash an interpreter that shuts down.
os._exit(0)
"""
LOCALE = """<oor:items xmlns:oor="http://openoffice.org/2001/registry">
<item oor:path="/org.openoffice.Setup/L10N">
<prop oor:name="ooSetupSystemLocale"><value>{}</value></prop></item></oor:items>"""


def fill_in(lab, locale, delimiter):
    profile, pipe = lab.folder / "office", f"cokg-{os.getpid()}-{locale}"
    (profile / "user").mkdir(parents=True)
    (profile / "user" / "registrymodifications.xcu").write_text(LOCALE.format(locale))
    flags = [f"-env:UserInstallation={profile.as_uri()}", f"--accept=pipe,name={pipe};urp;"]
    office = lab.start("soffice", "--headless", "--norestore", *flags, stdin=subprocess.DEVNULL)
    run(OFFICE_PYTHON, "-c", FILL_IN, pipe, str(lab.folder), str(ord(delimiter)))
    office.wait(60)


@pytest.mark.parametrize(
    ("locale", "delimiter", "mark"), [("en-US", ",", "."), ("de-DE", ";", ",")]
)
def test_a_workbook_filled_in_by_libreoffice_is_told_correctly(lab, locale, delimiter, mark):
    (lab.folder / "study.toml").write_text(STUDY)
    lab.serve("study.toml", "a", "--no-page")
    ask = ["cokg-agent", "ask", "--kit", "hub/a.kit", "--state", "a", "--json"]
    asked = json.loads(lab.run(*ask, "--out", "plate.xlsx"))["points"]
    shutil.copytree(lab.folder / "a", lab.folder / "copy")
    fill_in(lab, locale, delimiter)
    assert f"77{mark}25" in (lab.folder / "filled.csv").read_text()

    expected = {entry["id"]: entry["point"] for entry in asked[:-1]}
    expected["a_1"]["Temperature (°C)"] = 77.25
    for state, sheets in (("a", ["xlsx", "csv"]), ("copy", ["csv", "xlsx"])):
        tell = ["cokg-agent", "tell", "--state", state, "--json", "--from"]
        first, again = (json.loads(lab.run(*tell, f"filled.{kind}")) for kind in sheets)
        assert {row["id"]: row["point"] for row in first["stored"]} == expected
        values = [row["value"] for row in first["stored"]]
        temperatures = sorted(point["Temperature (°C)"] for point in expected.values())
        assert sorted(values) == pytest.approx([t / 4 + 1000 for t in temperatures], abs=1e-9)
        assert values in (sorted(values), sorted(values, reverse=True))
        assert (first["in_hand"], again["stored"], again["already_known"]) == (1, [], 11)
