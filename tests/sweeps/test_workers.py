"""Real processes and a real Dask cluster give the table that one process gives."""

import shutil
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace

import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

from pymamodels import InputError, PymamodelsError, load_study, sweep
from pymamodels.cli import main
from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.portable import make_portable, pack
from pymamodels.sweeps.worker import Plan, run_case
from tests.windows import HeldFiles, ctrl_c_raising, press_ctrl_c

OPTIONS = ["--scheme=all", "--grid=plant.k=1,1.5", "--seeds=2", "--set=noise=0.02", "--steps=5"]


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture
def serial(study, tmp_path):
    with ThreadPoolExecutor(1) as executor:
        options = {"grid": {"plant.k": [1, 1.5]}, "seeds": 2, "settings": {"noise": 0.02}}
        result = sweep(study, "all", steps=5, executor=executor, out=tmp_path / "one", **options)
    assert (result.frame["status"] == "ok").all() and result.frame["mean_profit"].nunique() == 6
    return (tmp_path / "one" / "sweep.csv").read_bytes()


def command(study, out, *more):
    result = CliRunner().invoke(main, ["sweep", study, *OPTIONS, *more, f"--out={out}"])
    assert result.exit_code == 0, result.output
    assert "8/8 runs" in result.stderr and "mpc" in result.stdout
    return (out / "sweep.csv").read_bytes()


def test_two_local_processes_equal_the_serial_sweep(study, serial, tmp_path):
    assert command(study, tmp_path / "two", "--jobs=2") == serial


def test_a_dask_cluster_equals_the_serial_sweep(study, serial, cluster, tmp_path):
    assert command(study, tmp_path / "dask", f"--scheduler={cluster.scheduler_address}") == serial


def test_a_cluster_sees_an_edit_to_a_neighbour_of_the_study(study, project, cluster, monkeypatch):
    with cluster.get_client() as client:
        for gain in (1.0, 1.25):
            (project / "kinetics.py").write_text(f"GAIN = {gain}\n")
            result = sweep(study, seeds=4, steps=2, executor=client.get_executor())
            assert result.frame["profit_optimal"].tolist() == pytest.approx([gain**2 / 4] * 4)


def test_a_study_object_reaches_a_cluster(study, cluster, here):
    own = replace(load_study(study), simulator=lambda settings: {"parameters": {"k": 0.5}})
    # Its module `kinetics` is on no worker's path, and has to travel with it.
    result = sweep(own, scheduler=cluster.scheduler_address)
    assert result.frame["profit_optimal"].tolist() == pytest.approx([1 / 16])
    assert_frame_equal(result.frame, here(own).frame)


def test_a_worker_needs_no_copy_of_the_users_files(study, project):
    plan = Plan(make_portable(study)[1], 2, pack("", ({}, "ipopt_casadi")))
    shutil.rmtree(project)
    path = list(sys.path)
    assert run_case(plan, Case("hold", {}, 0)).figures["settled_profit"] == pytest.approx(0.25)
    assert sys.path == path
    with pytest.raises(InputError, match="Install the same version"):
        run_case(replace(plan, version="0.0"), Case("hold", {}, 0))


def test_a_run_that_kills_its_process_takes_no_other_with_it(study):
    frame = sweep(study, grid={"trouble": ["crash", "after"]}, jobs=1).frame
    assert frame["status"].tolist() == ["failed", "ok"]
    assert "process died" in frame["reason"][0]


@pytest.mark.slow
def test_a_run_is_not_blamed_for_a_dask_worker_that_another_took_down(study):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(1, scheduler_kwargs={"allowed_failures": 0}, **options) as cluster,
        cluster.get_client() as client,
    ):
        grid = {"trouble": ["crash", "after"]}
        frame = sweep(study, grid=grid, executor=client.get_executor()).frame
    assert frame["status"].tolist() == ["failed", "ok"]


def test_ctrl_c_is_heard_while_no_run_ends_also_as_windows_delivers_it(study):
    class Endless(Executor):
        def submit(self, *_):
            press_ctrl_c(after=0.1)
            return Future()

    with ctrl_c_raising(), pytest.warns(UserWarning, match="Interrupted"):
        assert sweep(study, executor=Endless(), progress=False).missing == 1


def test_a_table_that_a_spreadsheet_holds_stops_no_run(study, here, tmp_path, monkeypatch):
    HeldFiles(monkeypatch).names.add("sweep.csv")
    with pytest.warns(UserWarning, match="sweep.new.csv"):
        here(study, seeds=2, out=tmp_path)
    assert (tmp_path / "sweep.new.csv").read_text().count(",ok,") == 2


def test_a_closed_executor_is_an_error_and_not_a_failed_run(study):
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(PymamodelsError, match="workers have failed"):
        sweep(study, executor=executor)
