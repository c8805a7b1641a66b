import math

import pytest

from pymamodels import InputError
from pymamodels.operation.settings import Limits, read_settings

FILE = """\
# Réacteur 2
version = 1
[server]
endpoint = "opc.tcp://127.0.0.1:4840"
[tags]
fs.reactor.duty = "ns=2;s=Duty"
"c[A]" = "nsu=urn:plant;i=7"
[timing]
max_age = {"c[A]" = inf}
[limits.fs.reactor.duty]
move = 5
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "plant.toml").write_text(text, encoding, newline="\r\n")
        return read_settings(tmp_path / "plant.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_any_editor_saves_it(read, encoding):
    settings = read(FILE, encoding)
    assert settings.tags == {"fs.reactor.duty": "ns=2;s=Duty", "c[A]": "nsu=urn:plant;i=7"}
    assert settings.limits == {"fs.reactor.duty": Limits(move=5)}
    assert settings.timing.max_age == {"c[A]": math.inf}


def test_a_node_id_is_never_read_in_a_guessed_code_page(read):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read(FILE.replace("Duty", "Débit"), "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "newer pymamodels"),
        ("[tags]", "[tag]", "Did you mean 'tags'"),
        ("endpoint =", "timeout =", "endpoint is missing"),
        ("opc.tcp", "http", "opc.tcp://host:4840"),
        ('"ns=2;s=Duty"', '"Duty"', "not a node id"),
        ('"ns=2;s=Duty"', "“ns=2;s=Duty”", "straight quotes"),
        ("move = 5", "moves = 5", "Did you mean 'move'"),
        ("move = 5", "move = nan", "above 0"),
        ("move = 5", "move = true", "not a number"),
        ("move = 5", "start_move = 0", "above 0"),
        ("move = 5", "lower = 2\nupper = 1", "below upper"),
        ("[timing]", "[timing]\nperiod = inf", "not finite"),
        ("[server]", '[server]\nuser = "a"\npassword_variable = "B"', "secure connection"),
        ("[server]", '[server]\npassword = "hunter2"', "must not stand in this file"),
        ("//", "//a:hunter2@", "must not carry a login"),
    ],
)
def test_a_mistake_is_named_and_a_password_is_not_repeated(read, old, new, message):
    with pytest.raises(InputError, match=f"plant.toml: .*{message}") as caught:
        read(FILE.replace(old, new))
    assert "hunter2" not in str(caught.value)
