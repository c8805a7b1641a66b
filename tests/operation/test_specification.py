"""What OPC UA allows a server to do, and ours does not."""

import logging
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count
from threading import Event

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession

from pymamodels import InputError, load_run
from pymamodels.operation import readings
from pymamodels.operation.connection import Connection
from pymamodels.operation.settings import read_settings

STATE = ua.ObjectIds.Server_ServerStatus_State
MOST_READS = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
NULL_TIME, HOUR = datetime(1601, 1, 1, tzinfo=UTC), timedelta(hours=1)


@pytest.fixture
def service(dcs):
    return dcs.server.aio_obj.iserver.attribute_service


@pytest.fixture
def answer(service, monkeypatch):
    """Makes the server answer a read of one attribute with `function(request)`, unless None."""

    def answer(identifier, function, attribute="Value"):
        read = service.read

        def changed(request, **options):
            wanted = identifier, ua.AttributeIds[attribute]
            pairs = zip(request.NodesToRead, read(request, **options), strict=True)
            return [
                ((item.NodeId.Identifier, item.AttributeId) == wanted and function(request)) or data
                for item, data in pairs
            ]

        monkeypatch.setattr(service, "read", changed)

    return answer


def refuse_sessions(monkeypatch, method, code, times):
    """Returns the list of the tries that were refused."""
    original, refused = getattr(InternalSession, method), []

    def refusing(*arguments, **options):
        if len(refused) < times:
            refused.append(code)
            raise ServiceError(getattr(ua.StatusCodes, code))
        return original(*arguments, **options)

    monkeypatch.setattr(InternalSession, method, refusing)
    return refused


@pytest.mark.parametrize("source", [None, NULL_TIME, HOUR], ids=["none", "null", "ahead"])
@pytest.mark.parametrize(("age", "expected"), [(HOUR, np.nan), (0 * HOUR, 0.5)])
def test_the_servers_timestamp_tells_the_age_if_the_devices_does_not(
    dcs, scripted, answer, source, age, expected
):
    def stamped(request):
        assert request.TimestampsToReturn == ua.TimestampsToReturn.Both
        now = datetime.now(UTC)
        stamp = now + HOUR if source == HOUR else source
        return ua.DataValue(0.5, SourceTimestamp=stamp, ServerTimestamp=now - age)

    answer("c_A", stamped)
    np.testing.assert_equal(dcs.operate(scripted(), 1)["c_A"][0], expected)


@pytest.mark.parametrize(("is_frozen", "ages"), [(True, [0, 10, 20]), (False, [0, 0, 0])])
def test_a_clock_that_runs_ahead_does_not_hide_a_frozen_value(monkeypatch, caplog, is_frozen, ages):
    judge, start = readings.Readings().judge, datetime.now(UTC)
    monkeypatch.setattr(readings, "time", type("Clock", (), {"monotonic": count(0, 10).__next__}))
    found = []
    for now in (start + timedelta(seconds=seconds) for seconds in (0, 10, 20)):
        stamp = (start if is_frozen else now) + HOUR
        found.append(
            judge("s=a", ua.DataValue(1.0, SourceTimestamp=stamp, ServerTimestamp=now), now)
        )
    assert [each.age for each in found] == ages
    assert caplog.messages == ["The clock of s=a is 3600 s ahead of the server's."]


def test_a_write_carries_only_its_value(dcs, scripted, caplog):
    with caplog.at_level(logging.DEBUG, "asyncua.client"):
        dcs.operate(scripted(), 1)
    sent = [each for record in caplog.records for each in record.args or ()]
    writes = [each for each in sent if isinstance(each, ua.WriteRequest)]
    values = [item.Value for each in writes for item in each.Parameters.NodesToWrite]
    assert [ua.ua_binary.struct_to_binary(value)[0] for value in values] == [1, 1]


def test_the_history_has_what_the_server_holds_after_clamping(dcs, scripted, service, monkeypatch):
    write = service.write

    async def clamping(request, **options):
        [item] = request.NodesToWrite
        if item.NodeId.Identifier != "q":
            return await write(request, **options)
        item.Value = ua.DataValue(1.01)
        await write(request, **options)
        return [ua.StatusCode(ua.StatusCodes.GoodClamped | 0x0600)]  # With "at its high limit".

    monkeypatch.setattr(service, "write", clamping)
    [row] = dcs.operate(scripted(), 1).to_dict("records")
    assert (row["q"], row["q_advised"], row["written"]) == (1.01, 1.02, "yes")
    assert row["message"] == "The server clamped q from 1.02 to 1.01."


@pytest.mark.parametrize("code", [None, "BadTooManyOperations", "BadResponseTooLarge"])
def test_reads_keep_to_the_servers_limit(dcs, scripted, answer, service, monkeypatch, code):
    is_published = code is None
    answer(MOST_READS, lambda _: ua.DataValue(ua.Variant(2 * is_published, ua.VariantType.UInt32)))
    read, refused = service.read, []

    def limited(request, **options):
        if len(request.NodesToRead) > 2:
            refused.append(request)
            raise ServiceError(getattr(ua.StatusCodes, code or "BadTooManyOperations"))
        return read(request, **options)

    monkeypatch.setattr(service, "read", limited)
    frame = dcs.operate(scripted(), 2)
    assert (
        frame[["q", "c_A", "c_B", "written"]].to_numpy().tolist() == [[1.02, 0.5, 0.25, "yes"]] * 2
    )
    assert len(refused) == (not is_published)


@pytest.mark.parametrize("state", ["Test", "Suspended", "Shutdown"])
def test_nothing_is_written_unless_the_server_is_running(dcs, scripted, answer, state):
    states = [state]
    answer(
        STATE, lambda _: ua.DataValue(ua.Variant(ua.ServerState[states[-1]], ua.VariantType.Int32))
    )
    dcs.operate(scripted(), 1)
    frame = dcs.operate(scripted(), 3, events={1: lambda: states.append("Running")})
    assert frame["written"].tolist() == ["no", "no", "yes"]
    assert f"state is {state}" in frame["message"][0]
    assert dcs.writes == [("q", 1.02), ("heartbeat", 103)]


@pytest.mark.parametrize("code", ["BadTooManySessions", "BadServerHalted"])
def test_a_busy_server_is_waited_for(dcs, scripted, monkeypatch, code):
    refused = refuse_sessions(monkeypatch, "create_session", code, times=2)
    frame = dcs.operate(scripted(), 1, timing={"period": 0.1, "deadline": 60})
    assert (len(refused), frame["written"][0]) == (2, "yes")


def test_a_server_that_has_not_loaded_its_nodes_yet_is_waited_for(dcs, scripted, answer):
    looks = []
    unknown = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown))
    starting = ua.DataValue(ua.Variant(ua.ServerState.NoConfiguration, ua.VariantType.Int32))
    answer("q", lambda _: looks.append(1) or (len(looks) < 3 and unknown), "UserAccessLevel")
    answer(STATE, lambda _: len(looks) < 3 and starting)
    assert dcs.operate(scripted(), 1, timing={"period": 0.1})["written"][0] == "yes"


def test_a_login_that_is_refused_during_a_run_is_not_tried_again(dcs, scripted, monkeypatch):
    tries = []

    def change_the_password():
        tries.append(refuse_sessions(monkeypatch, "activate_session", "BadUserAccessDenied", 99))
        dcs.drop_clients()

    with pytest.raises(ConnectionError, match="AccessDenied.*Check the login"):
        dcs.operate(scripted(), 3, events={0: change_the_password})
    assert len(tries[0]) == len(load_run(dcs.folder / "run").frame) == 1


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("ValueRank", 1, "holds an array"),
        ("Value", [1.0, 2.0], "holds an array"),
        ("DataType", ua.NodeId(ua.ObjectIds.Int32), "holds a Int32"),
    ],
)
@pytest.mark.parametrize("is_later", [False, True], ids=["at the start", "after a reconnect"])
def test_an_input_that_is_no_real_number_is_refused(
    dcs, scripted, answer, attribute, value, message, is_later
):
    def reconfigure():
        answer("q", lambda _: ua.DataValue(value), attribute)
        dcs.drop_clients()

    if not is_later:
        reconfigure()
    with pytest.raises(InputError, match=message):
        dcs.operate(scripted(), 2, events={0: reconfigure}, timing={"period": 0.1})
    assert len(dcs.written()) == is_later


def test_a_namespace_is_followed_when_a_restart_changes_its_number(dcs, answer):
    with Connection(read_settings(dcs.connection()), Event()) as connection:
        assert connection.read(["ns=1;s=q"])["ns=1;s=q"].value == 1
        base, own = dcs.server.get_namespace_array()
        answer(ua.ObjectIds.Server_NamespaceArray, lambda _: ua.DataValue([base, "urn:new", own]))
        dcs.drop_clients()
        with suppress(ConnectionError):
            connection.read([])
        # The node with number 1 is still there, but it belongs to another namespace.
        assert connection.read(["ns=1;s=q"])["ns=1;s=q"].quality == "BadNodeIdUnknown"
