"""A real OPC UA server on the loopback address, whose tags a test sets as a plant would."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.sync import Server

from pymamodels import Controller, Decision, SampledModel, load_run
from pymamodels.flowsheets import cstr
from pymamodels.operation import operate
from pymamodels.operation.settings import settings_text

TAGS = {
    "mode": ("String", "CAS"),
    "q": ("Double", 1.0),
    "q32": ("Float", 1.0),
    "c_A": ("Double", 0.5),
    "c_B": ("Float", 0.25),
    "label": ("String", "R-2"),
    "heartbeat": ("Int16", 0),
    "toggle": ("Boolean", False),
    "permit": ("Boolean", True),
    "sample": ("UInt16", 100),
}


class Scripted(Controller):
    """Advises `aim`, and does `meanwhile` in the time that a solve would take."""

    def __init__(self, aim=1.02, meanwhile=lambda: None, **settings):
        super().__init__(SampledModel(cstr.model(), 0.25), **settings)
        self.aim, self.meanwhile, self.readings = aim, meanwhile, []

    def decide(self, reading):
        self.readings.append(reading)
        self.meanwhile()
        return Decision(np.array([[self.aim]]))


class ControlSystem:
    def __init__(self):
        self.server, self.writes = Server(), []
        self.server.set_endpoint("opc.tcp://127.0.0.1:0")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.nodes = {
            name: self.server.nodes.objects.add_variable(
                f"ns=1;s={name}", f"1:{name}", ua.Variant(value, ua.VariantType[kind])
            )
            for name, (kind, value) in TAGS.items()
        }
        self.server.aio_obj.subscribe_server_callback(CallbackType.PreWrite, self._note)
        self.server.start()
        self.endpoint = f"opc.tcp://127.0.0.1:{self.server.aio_obj.bserver.port}"

    def _note(self, event, _):
        if event.is_external:
            for each in event.request_params.NodesToWrite:
                self.writes.append((each.NodeId.Identifier, each.Value.Value.Value))

    def reset(self, folder):
        self.folder, self.writes = folder, []
        for name, (_, value) in TAGS.items():
            self.set(name, value)
            self.nodes[name].set_writable(name not in ("c_A", "c_B", "sample"))

    def set(self, name, value, quality="Good", age=0.0):
        self.nodes[name].write_value(
            ua.DataValue(
                ua.Variant(value, ua.VariantType[TAGS[name][0]]),
                ua.StatusCode(getattr(ua.StatusCodes, quality)),
                SourceTimestamp=datetime.now(UTC) - timedelta(seconds=age),
            )
        )

    def tick(self, samples=1):
        self.set("sample", self.nodes["sample"].read_value() + samples)

    def drop_clients(self):
        async def drop():
            for client in list(self.server.aio_obj.bserver.clients):
                client.transport.close()

        self.server.tloop.post(drop())

    def written(self, name="q"):
        return [value for tag, value in self.writes if tag == name]

    def connection(self, **changes):
        sections = {
            "server": {"endpoint": self.endpoint, "timeout": 30},
            "tags": {name: f"ns=1;s={name}" for name in ("q", "c_A", "c_B")},
            "handshake": {name: f"ns=1;s={name}" for name in ("heartbeat", "permit", "sample")},
            "timing": {"max_age": 600},
        }
        for section, entries in changes.items():
            merged = sections.get(section, {}) | entries
            sections[section] = {key: value for key, value in merged.items() if value is not None}
        (self.folder / "plant.toml").write_text(settings_text(sections))
        return self.folder / "plant.toml"

    def operate(self, controller, steps, write=True, events=None, **changes):
        """`events` holds what happens after the sample of each number, before the next starts."""

        def on_step(row):
            (events or {}).get(round(row["time"] / 0.25), lambda: None)()
            self.tick()

        folder, connection = self.folder / "run", self.connection(**changes)
        operate(controller, connection, folder, write=write, steps=steps, on_step=on_step)
        return load_run(folder).frame


@pytest.fixture(scope="package")
def control_system():
    system = ControlSystem()
    yield system
    system.server.stop()


@pytest.fixture
def dcs(control_system, tmp_path):
    control_system.reset(tmp_path)
    return control_system


@pytest.fixture
def scripted():
    return Scripted
