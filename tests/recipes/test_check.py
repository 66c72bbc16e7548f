"""The command that checks a cluster."""

import contextlib
import io
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from support.launch import ROOT, processes, run

from torch_pdopt.compress import _rows
from torch_pdopt.recipes import check

pytestmark = pytest.mark.slow
COMPILED = ["compiled", "compiled SPPDM", "compiled rounds"]


def status(faulty, rank):
    if faulty:  # the sender packs bytes, where the receiver reads words
        real = _rows.pack
        _rows.pack = lambda codes, packed, bits: real(codes, packed.view(torch.uint8), bits)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            check.main(["--skip", *COMPILED, *(["timing"] if faulty else [])])
        except SystemExit as stop:
            return stop.code, printed.getvalue()
    return 0, printed.getvalue()


def test_it_passes_and_ends_with_a_block_for_a_bug_report():
    (first, printed), second = processes(partial(status, False), 2)
    assert (first, second) == (0, (0, ""))
    block = printed.split("```")[1]
    assert printed.endswith("```\n")
    assert f"torch {torch.__version__}" in block
    assert "skipped compiled" in block
    assert block.count("passed") == len(check.CASES) - len(COMPILED)


def test_it_fails_if_the_two_ends_pack_differently():
    assert all(code for code, _ in processes(partial(status, True), 2))


def test_a_plain_checkout_has_the_recipes():
    """``-S`` leaves out what an installation has added to the search for modules."""
    packages = Path(torch.__file__).parents[1]
    code = f"import sys; sys.path.append({str(packages)!r}); import torch_pdopt.recipes._command"
    assert run([sys.executable, "-S", "-c", code], ROOT).returncode == 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_the_gpu_script_fails_without_a_gpu_and_goes_on_after_a_part_that_fails(tmp_path):
    python = tmp_path / "python"
    cases = "*is_available* | *-m?pytest*) exit 1 ;; *quickstart*) sleep 60 ;;"
    python.write_text(f'#!/bin/sh\ncase "$*" in {cases} esac')
    python.chmod(0o755)
    script = ["env", f"PYTHON={python}", "PART_SECONDS=1", "bash", ".ci/gpu", tmp_path]
    refused = run(script, ROOT, check=False)
    assert (refused.returncode, "sees no GPU" in refused.stderr) == (1, True)
    assert run([*script, "--cpu"], ROOT, check=False).returncode == 1
    rows = [row.split()[1] for row in (tmp_path / "summary.txt").read_text().splitlines()]
    assert rows == ["passed", "skipped,", "skipped,", "FAILED", "TIMED", "passed"]
