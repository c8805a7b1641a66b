"""A sweep does no run twice, and never takes a stale one."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from pandas.testing import assert_frame_equal

from pymamodels import InputError, load_study
from pymamodels.controllers import OptimalOrbit
from pymamodels.storage.files import sole_use
from pymamodels.sweeps.fingerprint import fingerprint
from pymamodels.sweeps.ledger import read_outcome
from pymamodels.sweeps.portable import make_portable


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("ending", [pytest.param("ctrl-c", marks=pytest.mark.slow), "kill"])
def test_a_stopped_sweep_continues_where_it_stopped(study, here, diary, tmp_path, ending):
    out, gate = tmp_path / "out", tmp_path / "gate"
    gate.touch()  # Runs from seed 2 on wait for it to go.
    command = [sys.executable, "-m", "pymamodels", "sweep", study, "--seeds=4", "--jobs=1"]
    process = subprocess.Popen(
        [*command, f"--out={out}"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        wait_for(lambda: len(diary()) == 3 and len(list(out.glob("runs/*.json"))) == 2)
        if ending == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        messages = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    wait_for(lambda: has_ended(diary()[0][0]))
    if ending == "ctrl-c":
        assert process.returncode == 1 and "Traceback" not in messages
        assert "holds 2 of 4 runs" in messages
        assert "2 still to do" in (out / "report.html").read_text()
    gate.unlink()
    here(study, seeds=4, out=out)
    assert sorted(seed for _, seed in diary()) == [0, 1, 2, 2, 3]
    here(study, seeds=4, out=tmp_path / "whole")
    assert (out / "sweep.csv").read_bytes() == (tmp_path / "whole" / "sweep.csv").read_bytes()


def test_only_new_failed_and_damaged_runs_are_done_again(study, here, diary, tmp_path):
    options = {"grid": {"trouble": ["none", "error"]}, "out": tmp_path / "out"}
    first = here(study, **options)
    assert_frame_equal(here(study, **options).frame, first.frame)
    assert len(diary()) == 3
    [stored] = (tmp_path / "out" / "runs").iterdir()
    stored.write_text(stored.read_text().replace("0.25", "0.35"))
    with pytest.warns(UserWarning, match="its run is repeated"):
        assert_frame_equal(here(study, **options).frame, first.frame)
    here(study, seeds=2, **options)
    assert len(diary()) == 3 + 2 + 3


@pytest.mark.parametrize("change", ["neighbour", "steps", "settings"])
def test_runs_of_another_sweep_are_kept_but_not_used(study, project, here, tmp_path, change):
    first = here(study, out=tmp_path / "out").frame
    if change == "neighbour":
        (project / "kinetics.py").write_text("GAIN = 1.25\n")
    options = {"steps": {"steps": 3}, "settings": {"settings": {"level": 0.1}}}.get(change, {})
    with pytest.warns(UserWarning, match="not part of this sweep"):
        second = here(study, out=tmp_path / "out", **options).frame
    assert second["mean_profit"][0] != first["mean_profit"][0]
    assert len(list((tmp_path / "out" / "runs").iterdir())) == 2


def test_a_study_object_continues_too(study, here, diary, tmp_path):
    for _ in range(2):
        here(replace(load_study(study), steps=3), out=tmp_path / "out")
    assert len(diary()) == 1


def test_a_folder_takes_one_sweep_at_a_time(study, here, tmp_path):
    with sole_use(tmp_path / "out"), pytest.raises(InputError, match="another run is using"):
        here(study, out=tmp_path / "out")


CELL = """
import numpy as np
gains = {"k": np.array([1.0, 2.0])}
class Rule:
    def rate(self, x): return 2 * x
def helper(x, power=2): return x in {"a", "b"} or Rule().rate(x) ** power
def make(offset): return lambda x: helper(x) * gains["k"] + offset
scheme = make(0.5)
"""


def digest_of_cell(text, file="cell"):
    members = {"__name__": "__main__"}
    exec(compile(text, file, "exec"), members)
    return fingerprint(members["scheme"])


@pytest.mark.parametrize(
    ("old", "new"),
    [("2.0]", "2.5]"), ("2 * x", "3 * x"), ("power=2", "power=3"), ("0.5", "0.6"), ("+ o", "- o")],
)
def test_a_fingerprint_follows_code_and_data_but_not_its_place(old, new):
    assert digest_of_cell(CELL) == digest_of_cell(f"# A remark.\n{CELL}", "another cell")
    assert digest_of_cell(CELL) != digest_of_cell(CELL.replace(old, new))


@pytest.mark.slow
def test_the_fingerprints_of_installed_studies_hold_in_another_process():
    program = (
        "from pymamodels.studies.catalog import installed_studies as studies\n"
        "from pymamodels.sweeps.portable import make_portable\n"
        "digests = [make_portable(name)[1].fingerprint for name in studies()]\n"
    )
    members = {}
    exec(program, members)
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{program}print(*digests)"], text=True
    )
    assert printed.split() == members["digests"]
    assert len(set(members["digests"])) == len(members["digests"])


def test_version_1_of_a_stored_run_can_be_read():
    outcome = read_outcome(Path(__file__).with_name("samples") / "sweep-run-1.json")
    assert outcome.figures["settled_profit"] == pytest.approx(0.25)
    assert outcome.signals.limits["x"] == [None, 0.9]
    assert outcome.traces["u"].tolist() == [0.5] * 3


def test_a_periodic_study_that_has_run_is_still_the_same_study():
    study = replace(load_study("four-tanks"), reference=OptimalOrbit(10, cost_at="start"))
    before = make_portable(study)[1].fingerprint
    study.run("no-modifiers", steps=1)
    assert make_portable(study)[1].fingerprint == before
