"""Installed outside the checkout, from a wheel and from a git URL, the product runs.

To be quick and to need no network, each fresh environment borrows the dependencies of the one that runs the tests. That
the package declares all it imports is checked apart.
"""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.support.servers import installed

CHECKOUT = Path(__file__).parents[1]
PACKAGES = ("monitor", "simulators")
OFFLINE = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")


def run(*words, cwd):
    outside = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(words, cwd=cwd, env=outside, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def as_wheel(source, python):
    run(python, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", source.parent, source, cwd=source.parent)
    return next(source.parent.glob("gridmon-*.whl"))


def as_git_url(source, python):
    git = (installed("git"), "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], ["commit", "--message", "The working tree"]):
        run(*git, *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_the_installed_demo_runs(tmp_path, packaged):
    source, home = tmp_path / "source", tmp_path / "venv"
    for package in PACKAGES:
        shutil.copytree(CHECKOUT / package, source / package)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, source)
    venv.create(home, symlinks=True)
    python, site = home / "bin/python", next(home.glob("lib/python*/site-packages"))
    # A path in a .pth file is not searched for further .pth files, so the editable checkout stays out of sight.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    run(python, "-m", "pip", "install", *OFFLINE, "--ignore-installed", packaged(source, python), cwd=tmp_path)
    shutil.rmtree(source)

    for package in PACKAGES:
        assert run(python, "-c", f"import {package}; print({package}.__file__)", cwd=tmp_path).startswith(str(site))
    assert "The alert named the switching" in run(home / "bin/gridmon", "demo", "--once", cwd=tmp_path)


def test_every_import_is_a_declared_dependency():
    imported = set()
    for path in (path for package in PACKAGES for path in (CHECKOUT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    needed = {providers[name][0].lower().replace("_", "-") for name in imported - {*PACKAGES, *sys.stdlib_module_names}}
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["dask"]
    assert needed <= {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
