"""Runs the manual's Python snippets, and checks its links and its list of names."""

import os
import re
import types
from functools import partial

import pytest
import torch
from support.launch import ROOT, as_if_launched, processes, skip_without, torchrun_job

import torch_pdopt as pdopt

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    page.stem: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
}

NO_DDP = """
import torch

def forbidden(*args, **kwargs):
    raise AssertionError("the model was wrapped in DDP")

torch.nn.parallel.DistributedDataParallel.__init__ = forbidden
"""
LEARNED_THE_SUM = "assert (next(model.parameters()) - 1).abs().max() < 0.01"
SAME_AS_THE_LIBRARY = """
import torch_pdopt as pdopt
from support import wide

def weights_with(method, **options):
    model, rank = wide.network(seed=dist.get_rank()), dist.get_rank()
    optimizer = method(model.parameters(), lr=0.05, momentum=0.9, **options)
    optimizer.zero_grad = model.zero_grad
    return wide.train(model, optimizer, rank, 9)

ours = weights_with(pdopt.SPPDM, rounds=2)
torch.testing.assert_close(weights_with(RingSPPDM), ours, atol=1e-12, rtol=0)
"""
SAME_AS_THE_RECIPE = """
from support import wide
from torch_pdopt.recipes.quasi_global import QuasiGlobalMomentum as Shipped

def weights_with(method):
    model = wide.network()
    optimizer = method(model.parameters(), lr=0.05, weight_decay=0.01)
    return wide.train(model, optimizer, pdopt.agents.rank(), 9)

assert weights_with(QuasiGlobalMomentum).equal(weights_with(Shipped))
"""
# For each page, its number of ranks, and what must hold after each of its snippets.
CLAIMS = {
    "README": (2, [LEARNED_THE_SUM, "assert (model.weight + 1).abs().max() < 0.01"]),
    "regularisers": (2, ["assert (found == 0).tolist() == [[False] * 2 + [True] * 6]"]),
    "training": (
        3,
        [
            "assert accuracy > 0.95 and len(labels[shares[rank]].unique()) < 3",
            "assert optimizer.consensus_error() < 0.01",
            "assert optimizer.stats.bytes_sent and loss_fn(model(points), labels) < 0.2",
        ],
    ),
    "zone": (2, ["assert losses[-1] < 0.8 * losses[0]"] * 2),
    "research": (3, [SAME_AS_THE_RECIPE]),
    "architecture": (6, [SAME_AS_THE_LIBRARY]),
    "porting": (
        2,
        ["assert state.bytes_sent > 0", "assert after.state[model.weight]['exp_avg_sq'].min() > 0"],
    ),
    "checkpoints": (
        2,
        [
            "assert pdopt.load_checkpoint('checkpoints', model, optimizer) == {'epoch': 3}",
            "assert abs(model.weight[0, 0] - 1) < 0.3",
            "optimizer.eval()\n"
            "mean = sum(pdopt.agents.gather(model.weight.detach())) / 2\n"
            "optimizer.train()\n"
            "assert torch.allclose(torch.load('model.pt')['weight'], mean)\n"
            "before = model.weight.clone()",
            "assert model.weight.equal(before)",
        ],
    ),
    "cluster": (
        4,
        [
            "assert pdopt.load_checkpoint('checkpoints', model, optimizer) == {}\n"
            "assert (model.weight.full_tensor().cpu() - torch.eye(8)).abs().max() < 0.01"
        ],
    ),
    "papers": (
        1,
        [
            "assert all((x - 0.94 * torch.eye(5)[0]).abs().max() < 0.005 for x in solutions)",
            "assert drawn.step < 100 and abs(x[0] - 1) < 0.05",
        ],
    ),
}
FRAMEWORKS = {
    "lightning": LEARNED_THE_SUM,
    "accelerate": LEARNED_THE_SUM,
    "transformers": "assert trainer.evaluate(texts)['eval_loss'] < 2.6",  # guessing gives 2.77
}


def execute(directory, snippets, world_size, rank):
    as_if_launched(rank, world_size)
    os.chdir(directory)
    exec("\n".join(snippets), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in SNIPPETS if SNIPPETS[p] and p != "frameworks"])
def test_snippets_run_as_pasted_and_do_what_they_say(page, tmp_path):
    ranks, claims = CLAIMS[page]
    steps = [text for pair in zip(SNIPPETS[page], claims, strict=True) for text in pair]
    processes(partial(execute, tmp_path, steps, ranks), ranks)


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


@pytest.mark.slow
def test_the_rescue_snippet_saves_under_torchrun(tmp_path):
    """Rank 1 dies while rank 0 is busy, so that torchrun's SIGTERM comes before any error."""
    disturb = """
import os, signal, time
calls = []
def disturb(*_):
    calls.append(None)
    if len(calls) == 9:
        os.kill(os.getpid(), signal.SIGKILL) if pdopt.agents.rank() else time.sleep(100)
model.register_forward_pre_hook(disturb)
"""
    first, rescue = SNIPPETS["checkpoints"][:2]
    (tmp_path / "train.py").write_text("\n".join([first, disturb, rescue]))
    with torchrun_job(tmp_path, 2, "train.py"):
        pass
    saved = torch.load(tmp_path / "checkpoints/step-000000023-rank-0-of-2.pt")
    assert (saved["rescue"], saved["extra"]) == (True, {"epoch": 4})


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text()
    for name in pdopt.__all__:
        member = getattr(pdopt, name)
        for public in member.__all__ if isinstance(member, types.ModuleType) else [name]:
            assert re.search(rf"\b{public}\b", reference), public
