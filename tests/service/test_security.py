"""TLS, logins and access rules against Mosquitto, and the HTTP token."""

import base64
import getpass
import json
import re
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.config.credentials import MAX_SECRET_BYTES, PASSWORD_VARIABLE, TOKEN_VARIABLE
from monitor.service.config.settings import load_config
from tests.service.daemons import Site
from tests.service.fakes import ticks
from tests.support.servers import Mosquitto, Peer, eventually, get, installed, metric

PASSWORD, TOKEN = "süße Kirsche #7", "0123456789:abcdef"
MANUAL = (Path(__file__).parents[2] / "docs/security.md").read_text("utf-8")
AS_OURSELVES = f"user {getpass.getuser()}\n"
"""Started as root, Mosquitto would become a user who cannot read the test's files."""


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with certificates, passwords and the manual's access rules."""
    folder = tmp_path_factory.mktemp("keys")

    def run(program, *words):
        subprocess.run([installed(program), *words], cwd=folder, check=True, capture_output=True)

    def certify(name, more=""):
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        run("openssl", *f"{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}".split())

    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    certify("ca", "-addext keyUsage=keyCertSign")
    certify("stranger")
    certify("broker", f"{signed} -addext subjectAltName=IP:127.0.0.1")
    certify("gridmon", signed)
    run("openssl", "pkey", "-in", "gridmon.key", "-aes128", "-passout", "pass:phrase", "-out", "locked.key")
    (folder / "password").write_text(PASSWORD + "\n", "utf-8")
    (folder / "wrong").write_text(PASSWORD + "!", "utf-8")
    (folder / "users").touch(0o600)
    for user in ("gridmon", "north-devices"):
        run("mosquitto_passwd", "-b", "users", user, PASSWORD)
    rules = re.search(r"```text\n(user gridmon.*?)```", MANUAL, re.DOTALL)[1]
    (folder / "acl").write_text(rules + "topic read gridmon/#\n")  # The devices' user also plays the operator.
    return folder


@pytest.fixture
def broker(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


def start_guarded(broker, keys, identity="broker"):
    files = {"cafile": "ca.pem", "certfile": f"{identity}.pem", "keyfile": f"{identity}.key"}
    files |= {"password_file": "users", "acl_file": "acl"}
    settings = "".join(f"{key} {keys / name}\n" for key, name in files.items())
    broker.start(anonymous=False, settings=f"{AS_OURSELVES}{settings}require_certificate true\n")


def site_of(keys, address="127.0.0.1", **changes):
    mqtt = {"url": f"mqtts://{address}", "ca_file": "ca.pem", "cert_file": "gridmon.pem", "key_file": "gridmon.key"}
    mqtt |= {"username": "gridmon", "password_file": "password"} | changes
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in mqtt.items() if value)
    return Site(keys / "gridmon.toml", f"[mqtt]\n{lines}[grids.north]\n[grids.south]")


def test_readings_and_results_pass_through_tls_a_login_and_the_manuals_rules(broker, keys, monkeypatch):
    def as_device(client):
        client.tls_set(keys / "ca.pem", keys / "gridmon.pem", keys / "gridmon.key")
        client.username_pw_set("north-devices", PASSWORD)

    start_guarded(broker, keys)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    site = site_of(keys, broker.address, password_file=None)
    with site.process() as daemon:
        site.await_readiness()
        peer = Peer(broker.address, as_device)
        peer.send([*ticks("south", range(10)), *ticks("north", range(300))])
        eventually(lambda: metric(site.http, "gridmon_readings_total", grid="north") == 600)
        eventually(lambda: peer.latest("gridmon/north/status").get("snapshots"))
        peer.close()
        assert peer.latest("gridmon/north/topology")["grid"] == "north"
        assert metric(site.http, "gridmon_readings_total", grid="south") == 0
        assert f"subscribed at mqtts://{broker.address}" in daemon.log()
        assert "Kirsche" not in daemon.log()


@pytest.mark.parametrize(
    ("identity", "changes", "complaint"),
    [
        ("broker", {"password_file": "wrong"}, r"refused the connection: Not authorized \(as gridmon\)"),
        ("broker", {"ca_file": "stranger.pem"}, "is not trusted: .*certificate"),
        ("broker", {"ca_file": None}, "is not trusted: .*certificate"),
        ("gridmon", {}, "is not trusted: IP address mismatch"),
        ("broker", {"cert_file": "stranger.pem", "key_file": "stranger.key"}, "does it accept our cert_file"),
        ("broker", {"cert_file": None, "key_file": None}, "does it accept our cert_file"),
        (None, {}, "no TLS connection to the broker"),
    ],
)
def test_a_refusal_is_explained_and_the_daemon_is_not_ready(broker, keys, caplog, identity, changes, complaint):
    caplog.set_level("DEBUG")
    start_guarded(broker, keys, identity) if identity else broker.start()
    site = site_of(keys, broker.address, **changes)
    with site.thread():
        eventually(lambda: "WARNING" in caplog.text)
        assert re.search(complaint, caplog.text)
        assert (get(site.http, "/-/healthy")[0], get(site.http, "/-/ready")[0]) == (200, 503)
    assert "Kirsche" not in caplog.text


def test_a_refused_subscription_is_named_and_the_other_grids_are_watched(broker, connect, tmp_path, caplog):
    # An acl_file never refuses a subscription; the plugin that comes with Mosquitto does.
    places = ("lib/*/", "lib*/", "local/lib/")
    plugins = [path for place in places for path in Path("/usr").glob(f"{place}mosquitto_dynamic_security.so")]
    plugin = plugins[0] if plugins else installed("mosquitto_dynamic_security.so")
    rules = {
        "defaultACLAccess": dict.fromkeys(("publishClientSend", "publishClientReceive", "subscribe"), True),
        "roles": [
            {"rolename": "r", "acls": [{"acltype": "subscribePattern", "topic": "gridmon/south/#", "allow": False}]}
        ],
        "groups": [{"groupname": "all", "roles": [{"rolename": "r"}]}],
        "anonymousGroup": "all",
    }
    (file := tmp_path / "rules.json").write_text(json.dumps(rules))
    broker.start(settings=f"{AS_OURSELVES}plugin {plugin}\nplugin_opt_config_file {file}\n")
    site = Site(tmp_path / "a.toml", f'mqtt.url = "mqtt://{broker.address}"\n[grids.north]\n[grids.south]')
    with site.thread():
        eventually(lambda: "refused the subscription to gridmon/south/readings/# and 1 more" in caplog.text)
        connect(broker.address).send(ticks("north", range(10)))
        eventually(lambda: metric(site.http, "gridmon_readings_total") == 20)
        assert get(site.http, "/-/ready")[0] == 503


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"password": PASSWORD}, "mqtt.password: does not belong in this file"),
        ({"password_file": PASSWORD}, "mqtt.password_file: the file cannot be read"),
        ({"password_file": "acl"}, "must hold one line of text"),
        ({"username": None}, "mqtt.username: missing"),
        ({"url": "mqtt://127.0.0.1"}, "mqtt.ca_file: needs a URL that starts with mqtts://"),
        ({"ca_file": "gone"}, "gone cannot be read"),
        ({"ca_file": "password"}, "is not a certificate in PEM form"),
        ({"key_file": "stranger.key"}, "is not a certificate and its own key"),
        ({"key_file": "locked.key"}, "the key is encrypted"),
        ({"cert_file": None}, "mqtt.cert_file: missing"),
    ],
)
def test_check_finds_a_mistake_and_repeats_no_secret(keys, changes, complaint):
    result = CliRunner().invoke(main, ["check", str(site_of(keys, **changes).path)])
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert complaint in result.stderr
    assert "Kirsche" not in result.output


def test_of_the_manuals_example_check_shows_only_where_secrets_come_from(keys, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    (path := keys / "manual.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    output = CliRunner().invoke(main, ["check", str(path)]).output
    assert "broker: mqtts://broker.example.org:8883\n" in output
    assert f"password: from {keys / 'password'}\ntoken: from {TOKEN_VARIABLE}\n" in output
    assert not re.search(f"Kirsche|{TOKEN}", output + repr(load_config(path)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n", "\r", "\n\n"])
def test_a_password_file_however_saved_goes_before_the_environment(keys, monkeypatch, encoding, ending):
    monkeypatch.setenv(PASSWORD_VARIABLE, "other")
    (keys / "saved").write_bytes((PASSWORD + ending).encode(encoding))
    assert load_config(site_of(keys, password_file="saved").path).login.password.value == PASSWORD


@pytest.mark.parametrize(
    ("token", "complaint"),
    [("", "is empty"), ("short", "at least 16"), pytest.param("a" * (MAX_SECRET_BYTES + 1), "longer than", id="long")],
)
def test_a_token_that_would_not_protect_is_refused(tmp_path, monkeypatch, token, complaint):
    monkeypatch.setenv(TOKEN_VARIABLE, token)
    result = CliRunner().invoke(main, ["check", str(Site(tmp_path / "a.toml", "[grids.a]").path)])
    assert result.exit_code == 2
    assert complaint in result.stderr


def test_http_is_read_only_and_all_but_the_probes_needs_the_token(mosquitto, tmp_path):
    def basic(pair):
        return "Basic " + base64.b64encode(pair.encode()).decode()

    def statuses(authorization, method="GET"):
        paths = ("/metrics", "/api/grids", "/api/grids/a/topology")
        return {get(site.http, path, {"Authorization": authorization}, method)[0] for path in paths}

    (tmp_path / "token").write_text(TOKEN + "\n")
    site = Site(tmp_path / "a.toml", f'http.token_file = "token"\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids.a]')
    with site.thread():
        site.await_readiness()
        assert [get(site.http, path)[0] for path in ("/-/healthy", "/", f"/metrics?token={TOKEN}")] == [200, 401, 401]
        for right in (f"Bearer {TOKEN}", f"bearer {TOKEN}", basic(f"anyone:{TOKEN}")):
            assert statuses(right) == {200}
        for wrong in ("", "Bearer", TOKEN, f"Bearer {TOKEN[:-1]}", "Bearer ü", "Basic ü", "Basic a", basic("a:")):
            assert statuses(wrong) == {401}
        for method in ("POST", "PUT", "PATCH", "DELETE"):
            assert statuses(f"Bearer {TOKEN}", method) == {405}
