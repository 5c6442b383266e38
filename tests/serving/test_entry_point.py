import pkgutil
import sys
import tomllib

import pytest

from helpers import ROOT


def test_another_release_of_vllm_gets_a_warning_and_goes_on(monkeypatch):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    register = pkgutil.resolve_name(project["entry-points"]["vllm.general_plugins"]["coquant"])
    monkeypatch.setitem(sys.modules, "vllm.model_executor.model_loader", None)
    with pytest.warns(UserWarning, match="cannot open coquant checkpoints"):
        register()
