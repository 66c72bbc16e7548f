"""The porting page's diff, run both ways on a ResNet."""

import difflib
import re
from functools import partial

import pytest
import torch
from support.launch import ROOT, processes
from torch import nn

import torch_pdopt as pdopt

(DIFF,) = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/porting.md").read_text(), re.DOTALL)
BEFORE, AFTER = (
    [line[1:] for line in DIFF.splitlines() if not line.startswith(other)] for other in "+-"
)
RANKS = 4


def build_resnet():
    from torchvision.models.resnet import BasicBlock

    torch.manual_seed(0)
    blocks = [BasicBlock(16, 16, norm_layer=partial(nn.GroupNorm, 2)) for _ in range(2)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 8)]
    return nn.Sequential(nn.Conv2d(3, 16, 3), *blocks, *head)


def samples(count, seed):
    """A class is a corner of the colour cube, under much noise."""
    labels = torch.arange(count) % 8
    colours = labels[:, None] >> torch.arange(3) & 1
    noise = torch.randn(count, 3, 6, 6, generator=torch.Generator().manual_seed(seed))
    return colours[:, :, None, None] - 0.5 + 1.5 * noise, labels


def run_script(lines, path, rank):
    images, labels = samples(640, seed=0)
    own = pdopt.data.partition(labels, RANKS, "shards")[rank]
    names = {"torch": torch, "build_resnet": build_resnet, "evaluate": lambda model: None}
    names |= {"device": "cpu", "epochs": 6, "rank": rank, "path": path}
    names["loader"] = [(images[batch], labels[batch]) for batch in own.view(16, -1).T]
    exec("\n".join(lines), names)


def accuracy_of(lines, path):
    processes(partial(run_script, lines, path), RANKS)
    model = build_resnet()
    model.load_state_dict(torch.load(path))
    images, labels = samples(2000, seed=1)
    return 100 * float((model(images).argmax(1) == labels).float().mean())


def test_the_port_changes_at_most_five_lines():
    matcher = difflib.SequenceMatcher(
        None, *([line.strip() for line in s] for s in (BEFORE, AFTER))
    )
    edits = [spans for kind, *spans in matcher.get_opcodes() if kind != "equal"]
    assert 0 < sum(max(end - start, stop - first) for start, end, first, stop in edits) <= 5


@pytest.mark.slow
def test_the_ported_script_is_as_accurate_as_ddp(tmp_path):
    with_ddp = accuracy_of(BEFORE, tmp_path / "ddp.pt")
    assert with_ddp > 70
    assert accuracy_of(AFTER, tmp_path / "ported.pt") > with_ddp - 1.5
