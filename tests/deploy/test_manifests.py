"""The files that no test can run agree with each other and with the program."""

import re
import shlex
import sys
import tomllib

import pytest
import yaml
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.config.credentials import PASSWORD_VARIABLE
from monitor.service.config.replicas import ORDINAL_VARIABLE
from monitor.service.http.routes import HEALTHY, READY
from tests.deploy.stack import DEPLOY, PASSWORD, run, shipped

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
CONFIG_PATH = re.search(r'^CMD \["run", "(.*)"\]', DOCKERFILE, re.MULTILINE)[1]


def load(name):
    return (tomllib.loads if name.endswith(".toml") else yaml.safe_load)((DEPLOY / name).read_text())


def port(address):
    return int(address.rpartition(":")[2])


def within(path, folders):
    return any(f"{path}/".startswith(f"{folder}/") for folder in folders)


@pytest.fixture
def resources():
    files = [DEPLOY / "kubernetes" / name for name in load("kubernetes/kustomization.yaml")["resources"]]
    documents = [document for file in files for document in yaml.safe_load_all(file.read_text())]
    return {(document["kind"], document["metadata"]["name"]): document["spec"] for document in documents}


@pytest.mark.parametrize(
    ("kind", "folders"),
    [
        ("compose", ["/var/lib/gridmon"]),
        ("systemd", ["/var/lib/gridmon", "/run/credentials/gridmon.service"]),
        ("kubernetes", ["/var/lib/gridmon", "/run/secrets/gridmon"]),
    ],
)
def test_the_daemon_accepts_its_configuration(tmp_path, kind, folders):
    for secret in ("mqtt-password", "http-token"):
        (tmp_path / secret).write_text("0123456789abcdef\n")
    config = tmp_path / "gridmon.toml"
    config.write_text(shipped(f"{kind}/gridmon.toml", dict.fromkeys(folders, tmp_path)))
    result = CliRunner().invoke(main, ["check", str(config)], env={ORDINAL_VARIABLE: "1", PASSWORD_VARIABLE: PASSWORD})
    assert result.exit_code == 0, result.output


def test_the_image_is_given_what_the_package_is_built_from():
    copied = {name for line in re.findall(r"^COPY (?!--)(.*)", DOCKERFILE, re.MULTILINE) for name in line.split()[:-1]}
    allowed = re.findall(r"^!(.*)", (DEPLOY.parent / ".dockerignore").read_text(), re.MULTILINE)
    project = load("../pyproject.toml")
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == set(allowed) >= {*packages, project["project"]["readme"], "pyproject.toml", "constraints.txt"}
    assert all((DEPLOY.parent / name).exists() for name in copied)
    assert int(re.search(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[1]) != 0


def test_compose_mounts_what_exists_and_what_is_needed():
    compose, config, targets = load("compose/compose.yaml"), load("compose/gridmon.toml"), {}
    for name, service in compose["services"].items():
        sources, targets[name] = zip(*(volume.split(":")[:2] for volume in service["volumes"]), strict=True)
        assert all(source in compose["volumes"] or (DEPLOY / "compose" / source).exists() for source in sources)
    assert within(CONFIG_PATH, targets["gridmon"])
    assert within(config["state_dir"], targets["gridmon"])
    assert PASSWORD_VARIABLE in compose["services"]["gridmon"]["environment"]
    for path in re.findall(r"^\w+ (/.*)", (DEPLOY / "mosquitto/mosquitto.conf").read_text(), re.MULTILINE):
        assert within(path, targets["mosquitto"])
    (provider,) = load("grafana/provider.yml")["providers"]
    assert any(within(target, [provider["options"]["path"]]) for target in targets["grafana"])


def test_compose_services_find_each_other_and_stay_on_loopback():
    services, config = load("compose/compose.yaml")["services"], load("compose/gridmon.toml")
    prometheus = load("prometheus/prometheus.yml")
    published = {(name, mapping) for name, service in services.items() for mapping in service["ports"]}
    assert all(mapping.startswith("127.0.0.1:") for _, mapping in published)
    wanted = {
        config["mqtt"]["url"].removeprefix("mqtt://"),
        f"gridmon:{port(config['http']['listen'])}",
        *prometheus["scrape_configs"][0]["static_configs"][0]["targets"],
        *prometheus["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"],
        load("grafana/datasource.yml")["datasources"][0]["url"].removeprefix("http://"),
    }
    assert wanted <= {f"{name}:{port(mapping)}" for name, mapping in published}


def test_the_stateful_set_fits_its_configuration(resources):
    config, replicas = load("kubernetes/gridmon.toml"), resources["StatefulSet", "gridmon"]
    pod = replicas["template"]["spec"]
    (container,), (claim,) = pod["containers"], replicas["volumeClaimTemplates"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert replicas["replicas"] == config["replicas"]["count"]
    assert mounts.keys() == {claim["metadata"]["name"], *(volume["name"] for volume in pod["volumes"])}
    assert within(config["state_dir"], [mounts[claim["metadata"]["name"]]])
    assert within(CONFIG_PATH, [mounts["config"]])
    assert all(
        within(path, [mounts["secrets"]]) for path in (config["mqtt"]["password_file"], config["http"]["token_file"])
    )
    assert container["ports"] == [{"name": "http", "containerPort": port(config["http"]["listen"])}]
    probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
    assert probes == [{"path": path, "port": "http"} for path in (HEALTHY, HEALTHY, READY)]


def test_each_kubernetes_service_leads_to_its_pods(resources):
    for kind, name in (("StatefulSet", "gridmon"), ("Deployment", "dask-scheduler")):
        service, pod = resources["Service", name], resources[kind, name]["template"]
        assert service["selector"] == resources[kind, name]["selector"]["matchLabels"] == pod["metadata"]["labels"]
        assert service["ports"][0]["targetPort"] == pod["spec"]["containers"][0]["ports"][0]["name"]
    scheduler = f"tcp://dask-scheduler:{resources['Service', 'dask-scheduler']['ports'][0]['port']}"
    assert load("kubernetes/gridmon.toml")["workers"]["scheduler"] == scheduler
    assert scheduler in resources["Deployment", "dask-worker"]["template"]["spec"]["containers"][0]["command"]


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_dask_knows_the_flags_that_it_is_given(resources, role):
    (container,) = resources["Deployment", f"dask-{role}"]["template"]["spec"]["containers"]
    assert f"dask {role}" in run(sys.executable, "-m", *container["command"], "--help")


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "gridmon.service"
    unit.write_text(shipped("systemd/gridmon.service", {"/opt/gridmon/bin/gridmon": shlex.quote(sys.executable)}))
    assert unit.name not in run("systemd-analyze", "verify", unit)  # It only warns of a key that it does not know.
