"""Outputs replace old ones together or not at all, and never an input. Caches may be damaged."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayessae as sae
from bayessae.bayes import caches
from bayessae.report.spreadsheets import write_csv
from bayessae.writing import replacing


@pytest.mark.parametrize("failing", range(5))
def test_a_failure_at_any_rename_leaves_the_old_files(tmp_path, monkeypatch, failing):
    paths, calls, rename = [tmp_path / name for name in "abc"], iter(range(99)), Path.replace
    for path in paths[:2]:
        path.write_text("old")

    def unreliable(self, target):
        if next(calls) == failing:
            raise PermissionError("locked")
        return rename(self, target)

    def write():
        with replacing(*paths) as scratches:
            for scratch in scratches:
                scratch.write_text("new")

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(PermissionError, match="No file was changed"):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "a").touch(0o600)
    with replacing(path) as (scratch,):
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_fit_does_not_overwrite_its_input(tmp_path, milk):
    milk.to_csv(path := tmp_path / "milk.csv", index=False)
    fit = sae.FayHerriot("spending ~ 1", path, area="area", se="se").fit("reml")
    for write in (fit.report, fit.save):
        with pytest.raises(sae.InputError, match="overwrite an input"):
            write(tmp_path / "." / "milk.csv")


def test_bytes_do_not_stop_a_save_and_a_changed_name_is_noticed(tmp_path, milk):
    milk = milk.assign(area="Town " + milk["area"].astype(str), outline=b"\xf0\x00")
    sae.FayHerriot("spending ~ 1", milk, area="area", se="se").fit("reml").save(path := tmp_path / "fit.nc")
    assert len(sae.load(path).estimates()) == 43
    path.write_bytes(path.read_bytes().replace(b"Town 31", b"Town 30"))
    with pytest.raises(sae.InputError, match="damaged"):
        sae.load(path)


def test_cache_files_that_are_cut_short_are_removed(tmp_path, monkeypatch):
    (tmp_path / "sound.nbi").write_bytes(pickle.dumps(1))
    (tmp_path / "empty.nbi").touch()
    monkeypatch.setattr(caches, "_folders", lambda: [tmp_path])
    assert caches.despite_damage(lambda: [pickle.loads(path.read_bytes()) for path in tmp_path.iterdir()]) == [1]


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_full_disk_is_an_error_that_the_program_survives(tmp_path):
    script = """if True:
        import gc, os, resource, bayessae as sae
        fit = sae.FayHerriot("spending ~ 1", sae.datasets.load("milk"), area="area", se="se").fit("reml")
        fit.save("fit.nc")
        for share in (0.001, 0.05, 0.4, 0.95):
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * os.path.getsize("fit.nc")), -1))
            try:
                fit.save("fit.nc")
            except OSError:
                gc.collect()
                print(len(sae.load("fit.nc").estimates()))
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["43"] * 4


def test_only_the_input_is_refused_on_a_drive_without_file_numbers(tmp_path, monkeypatch, milk):
    milk.to_csv(tmp_path / "milk.csv", index=False)
    fit = sae.FayHerriot("spending ~ 1", tmp_path / "milk.csv", area="area", se="se").fit("reml")
    stat = os.stat

    def without_number(*arguments, **options):
        found = stat(*arguments, **options)
        return os.stat_result((found.st_mode, 0, *found[2:]))

    monkeypatch.setattr(os, "stat", without_number)
    for _ in range(2):
        fit.report(tmp_path / "estimates.csv")
    with pytest.raises(sae.InputError, match="overwrite an input"):
        fit.report(tmp_path / ".." / tmp_path.name / "milk.csv")


def test_no_name_becomes_a_formula(tmp_path):
    names = [" =2+2", "\t+2", "\r\n-2", "\uff1d2+2", "\u00a0@A1", "\u200b=1", "a=b", " plain"]
    table = pd.DataFrame({"estimate": -1.0}, pd.Index(names, name=" =name"))
    write_csv(table, tmp_path / "a.csv")
    found = pd.read_csv(tmp_path / "a.csv")
    assert found["' =name"].tolist() == [f"'{name}" for name in names[:6]] + names[6:]
    assert (found["estimate"] == -1).all()


@pytest.mark.parametrize("folder", [r"C:\Users\O'Neil\Temp", '/tmp/a "b", c#d'])
def test_pytensor_is_given_its_folder_whatever_the_name(monkeypatch, tmp_path, folder):
    from pytensor.configparser import parse_config_string

    (tmp_path / "file").touch()
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "file")
    monkeypatch.setattr(os, "environ", {"PYTENSOR_FLAGS": "floatX=float64"})
    monkeypatch.setattr(caches.tempfile, "mkdtemp", lambda prefix: folder)
    monkeypatch.setattr(caches.atexit, "register", lambda *_, **__: None)
    monkeypatch.delitem(sys.modules, "pytensor")
    caches.find_room.__wrapped__()
    assert parse_config_string(os.environ["PYTENSOR_FLAGS"]) == {"base_compiledir": folder, "floatX": "float64"}
