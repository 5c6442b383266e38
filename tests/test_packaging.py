"""The installed package, outside the checkout. It takes its dependencies from this environment."""

import shutil
import subprocess

import pytest

from coquant.kernels.cpu.build import native_targets
from helpers import ROOT, python

pytestmark = pytest.mark.skipif(not native_targets(), reason="this CPU has no kernels")
WHICH_KERNELS = """
import coquant
print(coquant.__file__, coquant.kernels.backend(), coquant.kernels.backend())
"""


@pytest.fixture
def project(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "project", ignore=ignored)


def install(requirement, folder, **environment):
    command = "-m", "pip", "install", "--no-deps", "--no-compile", "--target", folder / "site"
    return python(*command, requirement, **environment)


def run_with_no_compiler(folder, *arguments):
    """With the package that `install` put in `folder`, and an empty cache."""
    settings = {"PATH": "", "CXX": "", "COQUANT_KERNELS": "", "COQUANT_CACHE": folder / "cache"}
    result = python("-P", *arguments, cwd=folder, PYTHONPATH=folder / "site", **settings)
    assert result.stdout.startswith(str(folder / "site"))
    return result


def check(folder):
    run_with_no_compiler(folder, ROOT / "tests/installed_check.py", ROOT / "LICENSE")
    assert (folder / "site/bin/coquant").exists() and not (folder / "cache").exists()


@pytest.mark.slow
def test_the_wheel_quantizes_and_generates_with_no_compiler(project, tmp_path):
    python("-m", "build", "--outdir", tmp_path, project)  # by way of the source archive
    (wheel,) = tmp_path.glob("*-py3-none-*.whl")
    assert not wheel.name.endswith("-any.whl")
    install(wheel, tmp_path)
    check(tmp_path)


@pytest.mark.slow
def test_an_install_from_a_git_url(project, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        subprocess.run(["git", *command], cwd=project, check=True, capture_output=True)
    install(f"git+{project.as_uri()}", tmp_path)
    check(tmp_path)


@pytest.mark.slow
def test_a_source_install_with_no_compiler_runs_the_reference(project, tmp_path):
    refused = install(project, tmp_path, CXX="missing", COQUANT_REQUIRE_KERNELS=1, check=False)
    assert refused.returncode and "no C++ compiler was found" in refused.stderr
    install(project, tmp_path, CXX="missing")
    result = run_with_no_compiler(tmp_path, "-c", WHICH_KERNELS)
    assert result.stdout.split()[1:] == ["reference"] * 2
    assert result.stderr.count("slow PyTorch reference") == 1
