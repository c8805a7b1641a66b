"""The closed loop over node-opcua, which shares no code with the client."""

import asyncio
import json
import math
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from pymamodels import load_run, load_study
from pymamodels.operation import operate
from pymamodels.operation.certificates import make_pair
from pymamodels.operation.settings import settings_text

SOURCE = Path(__file__).with_name("second_server")
STEPS = 20


@contextmanager
def second_server(folder, plant):
    """Yields its port, its certificate, and the function that ends a sample of `plant`."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    given = json.dumps({"port": port, "setpoints": plant.inputs, "readings": plant.measure()})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["node", SOURCE / "server.js", folder, given], **pipes) as server:
        messages = (json.loads(line[5:]) for line in server.stdout if line.startswith("JSON "))

        def advance(row):
            assert row["written"] == "yes", row["message"]
            plant.step(next(messages))
            print(json.dumps(plant.measure()), file=server.stdin, flush=True)

        try:
            yield port, next(messages)["certificate"], advance
        finally:
            server.kill()


@pytest.mark.slow
def test_the_moves_are_those_in_process(tmp_path, monkeypatch):
    if not (shutil.which("node") and (SOURCE / "node_modules").exists()):
        assert not os.environ.get("CI"), "The server is not installed."
        pytest.skip(f"Run `npm ci --ignore-scripts` in {SOURCE}.")
    monkeypatch.setenv("PLANT_PASSWORD", "correct-horse-7")
    study, settings = load_study("van-de-vusse"), {"noise": 1e-3}
    plant, controller = study.build(settings=settings)
    inputs = list(plant.inputs)
    asyncio.run(make_pair(tmp_path, "client"))
    with second_server(tmp_path, plant) as (port, certificate, advance):
        login = {"user": "ann", "password_variable": "PLANT_PASSWORD"}
        ours = {"certificate": "client.der", "private_key": "client.pem"}
        sections = {
            "server": {"endpoint": f"opc.tcp://127.0.0.1:{port}", "timeout": 60, **login},
            "security": {**ours, "server_certificate": certificate},
            "tags": {name: f"nsu=urn:second;s={name}" for name in [*inputs, *plant.measure()]},
            "handshake": {name: f"nsu=urn:second;s={name}" for name in ("heartbeat", "sample")},
            "timing": {"deadline": math.inf, "max_age": 600},
            "limits": {f"{name}.start_move": math.inf for name in inputs},
        }
        (connection := tmp_path / "plant.toml").write_text(settings_text(sections))
        operate(controller, connection, tmp_path / "run", write=True, steps=STEPS, on_step=advance)
    moves = load_run(tmp_path / "run").frame[inputs]
    expected = study.run(steps=STEPS, settings=settings).frame[inputs]
    print("The largest difference is", np.abs(moves - expected).max(axis=None))
    assert len(inputs) > 1 and (moves.nunique() > 1).any()
    np.testing.assert_allclose(moves, expected, rtol=0, atol=1e-6)
