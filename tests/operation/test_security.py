import asyncio
import logging
import re
from datetime import UTC, datetime, timedelta

import pytest

from pymamodels import InputError, PymamodelsError, load_run
from pymamodels.flowsheets import cstr
from pymamodels.operation import certificates, operate
from pymamodels.operation.certificates import make_pair
from pymamodels.operation.settings import MODES, POLICIES
from tests.operation.serving import serving

PASSWORD = "correct-horse-7"


@pytest.fixture(scope="module")
def secure_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    asyncio.run(make_pair(folder / "other", "client"))
    options = {"secure": True, "user": "ann", "password_variable": "PLANT_PASSWORD"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PLANT_PASSWORD", PASSWORD)
        with serving(cstr.STUDY.build_plant(), folder, lockstep=True, **options) as path:
            yield path


@pytest.fixture
def connect(secure_file, scripted, tmp_path):
    def connect(*replacements):
        text = secure_file.read_text().replace("[server]", "[server]\ntimeout = 30")
        for pattern, new in replacements:
            text, count = re.subn(pattern, new, text)
            assert count
        (changed := secure_file.with_name("changed.toml")).write_text(text)
        operate(scripted(0.55), changed, tmp_path, write=True, steps=1)
        return load_run(tmp_path).frame

    return connect


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("policy", POLICIES)
def test_each_policy_works_and_the_password_shows_nowhere(
    connect, secure_file, tmp_path, caplog, policy, mode
):
    with caplog.at_level(logging.DEBUG), caplog.at_level(logging.DEBUG, "asyncua"):
        frame = connect((POLICIES[0], policy), (MODES[0], mode))
    assert frame["written"].tolist() == ["yes"]
    assert any(record.name.startswith("asyncua") for record in caplog.records)
    assert PASSWORD not in caplog.text
    for path in [*tmp_path.iterdir(), *secure_file.parent.glob("*.*")]:
        assert PASSWORD.encode() not in path.read_bytes()


def test_a_wrong_password_is_refused_and_not_repeated(connect, monkeypatch):
    monkeypatch.setenv("PLANT_PASSWORD", "wrong-horse")
    with pytest.raises(PymamodelsError, match="AccessDenied.*Check the login") as caught:
        connect()
    assert "horse" not in str(caught.value)


def test_a_resumed_run_does_not_keep_trying_a_wrong_password(connect, monkeypatch):
    connect()
    monkeypatch.setenv("PLANT_PASSWORD", "wrong-horse")
    with pytest.raises(PymamodelsError, match="AccessDenied"):
        connect()


@pytest.mark.parametrize(
    "replacements",
    [
        [("certificates/client", "other/client")],
        [("certificates/server.der", "other/client.der"), ("timeout = 30", "timeout = 2")],
        [("(user|password_variable) = .*", "")],
        [("(user|password_variable) = .*", ""), (r"\[security\][^[]*", "")],
    ],
    ids=["unknown client", "unknown server", "no login", "no security"],
)
def test_a_connection_without_the_right_credentials_fails(connect, replacements):
    with pytest.raises(PymamodelsError, match="cannot connect"):
        connect(*replacements)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("certificates/client.pem", "other/client.pem", "not the key of"),
        ("certificates/client.der", "plant.toml", "not a certificate"),
        ("certificates/client.pem", "plant.toml", "cannot open this private key"),
        ("PLANT_PASSWORD", "NO_SUCH_VARIABLE", "is not set"),
    ],
)
def test_a_wrong_file_or_variable_is_named(connect, old, new, message):
    with pytest.raises(InputError, match=message):
        connect((old, new))


@pytest.mark.parametrize(
    ("days", "words"), [(400, "expired on"), (350, "expires on"), (-2, "not valid")]
)
def test_a_certificate_outside_its_dates_is_reported(connect, monkeypatch, caplog, days, words):
    then = datetime.now(UTC) + timedelta(days)
    monkeypatch.setattr(certificates, "datetime", type("Calendar", (), {"now": lambda _: then}))
    connect()
    assert re.search(f"server.der (is )?{words}", caplog.text)
