import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from threading import Timer
from urllib.parse import urlsplit

import numpy as np
import pytest
from click.testing import CliRunner

from pymamodels import InputError, load_run, load_study
from pymamodels.cli import main
from pymamodels.operation import operate, serve
from pymamodels.operation.settings import read_settings
from tests.operation.serving import serving

STUDY = "van-de-vusse"


def port_of(connection):
    return urlsplit(read_settings(connection).endpoint).port


def assert_as_in_process(folders, steps, settings=None):
    study = load_study(STUDY)
    expected = study.run(steps=steps, settings=settings)
    columns = ["time", *expected.signals.inputs]
    for folder in folders:
        frame = load_run(folder).frame
        np.testing.assert_allclose(frame[columns], expected.frame[columns], rtol=1e-6, atol=1e-6)


def test_the_moves_are_those_in_process_although_the_server_restarts(tmp_path, caplog):
    study, settings, plant, run = load_study(STUDY), {"noise": 1e-3}, tmp_path / "p", tmp_path / "r"
    with ExitStack() as server:

        def start(port=0):
            fresh = study.build_plant(settings=settings)
            return server.enter_context(serving(fresh, plant, port, lockstep=True))

        connection = start()
        restart = Timer(0.5, start, [port_of(connection)])

        def on_step(row):
            if row["time"] == 5 * study.sample_time:
                server.close()
                restart.start()

        controller = study.build(settings=settings)[1]
        operate(controller, connection, run, write=True, steps=12, on_step=on_step)
        restart.join()
        wait_for(lambda: len(load_run(plant).frame) == 12)
    assert "Connection lost" in caplog.text
    assert_as_in_process([plant, run], 12, settings)


def test_the_plant_runs_by_its_clock_and_keeps_an_edited_connection_file(tmp_path):
    (edited := tmp_path / "plant.toml").write_text("# mine")
    with serving(load_study("cstr").build_plant(), tmp_path, speed=50) as connection:
        assert read_settings(connection).timing.period == 0.3
        assert read_settings(connection).endpoint.startswith("opc.tcp://127.0.0.1:")
        arguments = ["operate", "cstr", connection, "--steps", 3, "--out", tmp_path / "run"]
        result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    assert "advise q=" in result.stdout
    assert set(load_run(tmp_path).frame["q"]) == {0.5}
    assert edited.read_text() == "# mine"


def test_a_port_that_is_taken_or_silent_gives_one_message(tmp_path):
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        port = bound.getsockname()[1]
        with pytest.raises(InputError, match="choose another port"):
            serve(load_study("cstr").build_plant(), tmp_path, port=port, reference=None)
        tags = "".join(f'{name} = "s={name}"\n' for name in ("q", "c_A", "c_B"))
        text = f'[server]\nendpoint = "opc.tcp://127.0.0.1:{port}"\n[tags]\n{tags}'
        (tmp_path / "a.toml").write_text(text)
        arguments = ["operate", "cstr", str(tmp_path / "a.toml"), "--out", str(tmp_path / "run")]
        result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 1
    assert "Check that the server runs" in result.stderr


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def launch():
    processes = []

    def launch(*arguments):
        command = [sys.executable, "-m", "pymamodels", *map(str, arguments)]
        processes.append(subprocess.Popen(command, cwd=Path(__file__).parents[2]))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def kill_and_restart_both(launch, folder, study, pace, limits="", until=lambda frame: True):
    """Kill the controller, then the server, then both, and go on `until` the plant's history meets
    a condition. Returns their folders.
    """
    plant, run, connection = folder / "plant", folder / "run", folder / "connection.toml"

    def start_server(port):
        return launch("serve", study, "--out", plant, "--port", port, *pace)

    def start_controller():
        return launch("operate", study, connection, "--out", run, "--write")

    def advance():
        def written():
            history = run / "history.csv"
            return history.read_bytes().count(b",yes,") if history.exists() else 0

        goal = written() + 6
        wait_for(lambda: written() >= goal or controller.poll() is not None)
        assert controller.poll() is None

    server = start_server(0)
    wait_for((plant / "plant.toml").exists)
    connection.write_text((plant / "plant.toml").read_text() + limits)
    controller, port = start_controller(), port_of(connection)
    for victims in (["controller"], ["server"], ["controller", "server"]):
        advance()
        if "controller" in victims:
            controller.kill()
            controller.wait()
            controller = start_controller()
        if "server" in victims:
            server.kill()
            server.wait()
            server = start_server(port)
    advance()
    wait_for(lambda: until(load_run(plant).frame))
    controller.terminate()
    assert controller.wait(60) == 0
    wait_for(lambda: len(load_run(plant).frame) >= len(load_run(run).frame))
    server.terminate()
    assert server.wait(60) == 0
    return plant, run


@pytest.mark.slow
def test_in_lockstep_killing_both_processes_changes_no_move(launch, tmp_path):
    plant, run = kill_and_restart_both(launch, tmp_path, STUDY, ["--lockstep"])
    assert_as_in_process([plant, run], len(load_run(run).frame))


@pytest.mark.slow
def test_on_the_clock_killing_both_processes_loses_no_row_and_breaks_no_limit(launch, tmp_path):
    limits = "[limits.q]\nupper = 0.8\nmove = 0.02\n"
    # How far the loop has come after the restarts depends on how long they took.
    folders = kill_and_restart_both(
        launch, tmp_path, "cstr", ["--speed", 40], limits, lambda f: (f["q"] >= 0.8).sum() > 2
    )
    true, seen = (load_run(folder).frame for folder in folders)
    for frame in (true, seen):
        assert frame["time"].tolist() == [0.25 * sample for sample in range(len(frame))]
    assert "missed" in set(seen["status"])
    assert true["q"].max() == 0.8
    assert true["q"].diff().abs().max() == pytest.approx(0.02, abs=1e-12)
    assert set(true["q"]) <= {0.5, *seen["q"]}
