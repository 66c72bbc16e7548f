"""The version, the changelog and the category of the warnings."""

import ast
import re

import pytest
import torch
from support.launch import ROOT
from support.saving import RELEASED, fresh

import torch_pdopt as pdopt


def test_the_changelog_begins_with_this_version():
    assert (
        re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == pdopt.__version__
    )


def test_a_file_records_the_version_that_wrote_it(tmp_path):
    path = pdopt.save_checkpoint(tmp_path, *fresh("SPPDM"))
    assert torch.load(path)["version"] == pdopt.__version__
    assert torch.load(next((RELEASED / "5/SPPDM").glob("step-*")))["version"] == "0.7.0"


@pytest.mark.parametrize("is_of_file", [True, False], ids=["file", "optimizer state"])
def test_a_newer_format_names_the_version_to_upgrade_to(is_of_file, tmp_path):
    path = pdopt.save_checkpoint(tmp_path, *fresh("SPPDM"))
    content = torch.load(path) | {"version": "9.1.0"}
    if is_of_file:
        content["torch_pdopt_checkpoint"] = 99
    else:
        content["optimizer"]["param_groups"][0]["pdopt"]["format"] = 99
    torch.save(content, path)
    with pytest.raises(ValueError, match="has format 99") as caught:
        pdopt.load_checkpoint(tmp_path, *fresh("SPPDM"))
    assert "9.1.0" in str(caught.value)


def test_every_warning_has_our_category():
    calls = [
        (path, node)
        for path in (ROOT / "torch_pdopt").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn"
    ]
    assert calls
    for path, call in calls:
        assert ast.unparse(call.args[-1]) == "PdoptWarning", f"{path}:{call.lineno}"


def test_a_filter_for_user_warnings_still_catches_ours():
    with pytest.warns(UserWarning, match="can diverge") as caught:
        fresh("SPPDM", compressor=pdopt.compress.Sign())
    assert caught[0].category is pdopt.PdoptWarning
