"""The command that checks a cluster."""

import contextlib
import io
from functools import partial

import pytest
import torch
from support.launch import processes
from torch_pdopt.recipes import check

from torch_pdopt.compress import _rows

pytestmark = pytest.mark.slow


def status(faulty, rank):
    if faulty:  # the sender packs bytes, where the receiver reads words
        real = _rows.pack
        _rows.pack = lambda codes, packed, bits: real(codes, packed.view(torch.uint8), bits)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            check.main(["--skip", "compiled", *(["timing"] if faulty else [])])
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
    assert block.count("passed") == len(check.CASES) - 1


def test_it_fails_if_the_two_ends_pack_differently():
    assert all(code for code, _ in processes(partial(status, True), 2))
