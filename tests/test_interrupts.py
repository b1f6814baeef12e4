"""A signal stops the work wherever it lands, keeps the old files and leaves no scratch file."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from bayessae.cli import run
from bayessae.cli.main import main
from bayessae.engines.call import Call
from bayessae.report import spreadsheets
from bayessae.results.storage import netcdf
from bayessae.writing import replacing

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

ANALYSIS = """
[model]
type = "FayHerriot"
formula = "spending ~ 1"
data = { dataset = "milk" }
area = "area"
se = "se"
[fit]
methods = ["reml"]
[output]
formats = ["csv"]
"""


@pytest.fixture(autouse=True)
def usual_handler():
    """A test runner in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def signal_in(monkeypatch, owner, name, number=signal.SIGINT, dropped=True):
    """Send the signal at each call of a function, and drop its exception as a finaliser does."""
    function = getattr(owner, name)

    def signalled(*arguments, **options):
        with suppress(*[KeyboardInterrupt] * dropped):
            signal.raise_signal(number)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, signalled)


@pytest.mark.parametrize(
    ("name", "owner", "step", "dropped"),
    [
        ("fit.nc", netcdf._ErrorHoldingFile, "write", False),
        ("fit.nc", netcdf, "checksum", True),
        ("report.csv", spreadsheets, "write_csv", True),
        ("report.csv", Path, "replace", False),
        ("report.xlsx", spreadsheets, "_fill", True),
    ],
)
def test_an_interrupt_keeps_the_old_file(tmp_path, monkeypatch, milk_model, name, owner, step, dropped):
    fit = milk_model.fit("reml")
    write = fit.save if name == "fit.nc" else fit.report
    (tmp_path / name).write_text("old")
    signal_in(monkeypatch, owner, step, dropped=dropped)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "old"}
    monkeypatch.undo()
    write(tmp_path / name)
    assert (tmp_path / name).read_bytes() != b"old"


def test_an_unfinished_workbook_leaves_no_temporary_sheets(tmp_path, monkeypatch, milk_model):
    from openpyxl import Workbook

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    signal_in(monkeypatch, Workbook, "save", dropped=False)
    with pytest.raises(KeyboardInterrupt):
        milk_model.fit("reml").report(tmp_path / "report.xlsx")
    assert list(tmp_path.iterdir()) == []


def test_a_second_interrupt_does_not_stop_the_tidying(tmp_path, monkeypatch):
    signal_in(monkeypatch, Path, "unlink", dropped=False)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a", tmp_path / "b"):
        signal.raise_signal(signal.SIGINT)
    assert list(tmp_path.iterdir()) == []


def test_a_fit_stops_though_a_library_drops_the_interrupt(monkeypatch, milk_model):
    signal_in(monkeypatch, Call, "resampling")
    with pytest.raises(KeyboardInterrupt):
        milk_model.fit("reml")


def test_files_are_written_from_other_threads(tmp_path, milk_model):
    thread = threading.Thread(target=milk_model.fit("reml").report, args=[tmp_path / "report.csv"])
    thread.start()
    thread.join()
    assert [path.name for path in tmp_path.iterdir()] == ["report.csv"]


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"])
@pytest.mark.parametrize(("owner", "step"), [(run, "_files"), (Path, "write_bytes")])
def test_the_command_stops_at_any_signal(tmp_path, monkeypatch, name, owner, step):
    (tmp_path / "a.toml").write_text(ANALYSIS)
    before = signal.signal(getattr(signal, name), signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL)
    signal_in(monkeypatch, owner, step, getattr(signal, name))
    try:
        assert main(["run", str(tmp_path / "a.toml")]) == 130
    finally:
        signal.signal(getattr(signal, name), before)
    assert list((tmp_path / "a-output").iterdir()) == []


@posix
def test_under_nohup_the_command_carries_on(tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text(ANALYSIS)
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal_in(monkeypatch, Path, "write_bytes", signal.SIGHUP)
    try:
        assert main(["run", str(tmp_path / "a.toml")]) == 0
    finally:
        signal.signal(signal.SIGHUP, before)


@posix
def test_a_terminated_program_tidies_up_and_still_dies_of_the_signal(tmp_path):
    script = """if True:
        import signal
        from bayessae.writing import replacing
        with replacing("a", "b"):
            signal.raise_signal(signal.SIGTERM)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=False)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (-signal.SIGTERM, b"", [])
