"""Runs the manual's Python snippets, and checks its links and its list of names."""

import os
import re
import types
from functools import partial

import pytest
import torch
from support.launch import ROOT, as_if_launched, processes, skip_without, torchrun_job

import torch_pdopt as pdopt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    page.stem: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
}

# What the snippets take for granted.
PRELUDE = """
import torch
from torch import nn
import torch_pdopt as pdopt

torch.manual_seed(0)
model, loss_fn = nn.Linear(4, 3), nn.CrossEntropyLoss()
labels = torch.arange(60) % 3
dataset = torch.utils.data.TensorDataset(torch.randn(60, 4) + torch.eye(4)[labels], labels)
loader = torch.utils.data.DataLoader(dataset, batch_size=10)
inputs, targets = dataset[:10]
evaluate = lambda model: loss_fn(model(inputs), targets)
"""
NO_DDP = """
def forbidden(*args, **kwargs):
    raise AssertionError("the model was wrapped in DDP")

nn.parallel.DistributedDataParallel.__init__ = forbidden
"""
AGREED = """
assert torch.allclose(*pdopt.agents.gather(model.weight.detach()), atol=0.01)
assert loss_fn(model(dataset.tensors[0]), labels) < 0.9
"""
LEARNED = "assert trainer.evaluate(texts)['eval_loss'] < 2.6"  # guessing gives 2.77
ON_SEVERAL_RANKS = {"frameworks", "checkpoints", "cluster"}


@pytest.mark.parametrize(
    "page", [page for page in SNIPPETS if SNIPPETS[page] and page not in ON_SEVERAL_RANKS]
)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for snippet in [PRELUDE, *SNIPPETS[page]]:
        exec(snippet, namespace)
    assert namespace["model"].weight.isfinite().all()


def execute(directory, snippets, world_size, rank):
    as_if_launched(rank, world_size)
    os.chdir(directory)
    exec("\n".join([PRELUDE, *snippets]), {"__name__": "__main__"})


@pytest.mark.parametrize(
    ("page", "ranks", "product"),
    [("checkpoints", 2, "model.pt"), ("cluster", 4, "checkpoints/slot-1-of-2")],
)
def test_snippets_on_several_ranks(page, ranks, product, tmp_path):
    processes(partial(execute, tmp_path, SNIPPETS[page], ranks), ranks)
    assert (tmp_path / product).exists()


FRAMEWORKS = {"lightning": AGREED, "accelerate": AGREED, "transformers": LEARNED}


@pytest.mark.parametrize(
    ("framework", "snippet"),
    list(zip(FRAMEWORKS, SNIPPETS["frameworks"], strict=True)),
    ids=FRAMEWORKS,
)
def test_framework_examples_train_on_two_ranks_without_ddp(framework, snippet, tmp_path):
    skip_without(framework)
    processes(partial(execute, tmp_path, [NO_DDP, snippet, FRAMEWORKS[framework]], 2), 2)
    assert list(tmp_path.glob("checkpoint*/*"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_rescue_snippet_saves_under_torchrun(tmp_path):
    """Rank 1 dies while rank 0 is busy, so that torchrun's SIGTERM comes before any error."""
    disturb = """
import os, signal, time
real, calls = loss_fn, []
def loss_fn(*arguments):
    calls.append(None)
    if len(calls) == 9:
        os.kill(os.getpid(), signal.SIGKILL) if pdopt.agents.rank() else time.sleep(100)
    return real(*arguments)
"""
    first, rescue = SNIPPETS["checkpoints"][:2]
    (tmp_path / "train.py").write_text("\n".join([PRELUDE, first, disturb, rescue]))
    with torchrun_job(tmp_path, 2, "train.py"):
        pass
    saved = torch.load(tmp_path / "checkpoints/step-000000026-rank-0-of-2.pt")
    assert (saved["rescue"], saved["extra"]) == (True, {"epoch": 4})


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text()
    for name in pdopt.__all__:
        member = getattr(pdopt, name)
        for public in member.__all__ if isinstance(member, types.ModuleType) else [name]:
            assert re.search(rf"\b{public}\b", reference), public
