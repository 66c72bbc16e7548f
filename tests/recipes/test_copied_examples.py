"""The scripts in ``recipes/examples``, copied out and run on small data."""

import ast
import contextlib
import io
import multiprocessing
import os
import re
import runpy
import shutil
import signal
import sys
from functools import partial

import pytest
import torch
from support.launch import ROOT, as_if_launched, processes
from torch.optim.lr_scheduler import LambdaLR

EXAMPLES = ROOT / "recipes/examples"


def run_copy(directory, command, ranks, stop_at, rank):
    """What the script prints. The last rank's process group gets SIGTERM after step ``stop_at``."""

    def step(scheduler, real=LambdaLR.step):
        real(scheduler)
        if (rank, scheduler.last_epoch) == (ranks - 1, stop_at):
            os.killpg(os.getpid(), signal.SIGTERM)

    os.setpgrp()
    if command.startswith("cifar.py"):  # A shallower network, since this is a test of the loop.
        from torchvision import models

        models.resnet18 = partial(models.ResNet, models.resnet.BasicBlock, [1] * 4)
    multiprocessing.set_start_method("fork", force=True)
    if ranks > 1:
        as_if_launched(rank, ranks)
    os.chdir(directory)
    LambdaLR.step = step
    sys.argv = command.split()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_path(sys.argv[0], run_name="__main__")
        except SystemExit as stop:
            print(stop.code)
    return printed.getvalue()


def example(directory, command, ranks, stop_at=None):
    shutil.copy(EXAMPLES / command.split()[0], directory)
    return processes(partial(run_copy, directory, command, ranks, stop_at), ranks)[0]


def accuracy(printed):
    return float(re.findall(r"accuracy ([\d.]+)%", printed)[-1])


def newest(directory):
    return torch.load(max(directory.glob("step-*-rank-0-*")))


@pytest.mark.usefixtures("idx")
def test_mnist_resumes_after_sigterm_as_if_never_stopped(tmp_path):
    command = "mnist.py --epochs 2 --batch-size 16"
    assert accuracy(example(tmp_path, f"{command} --checkpoints straight", 3)) > 95
    assert "stopped at step 20" in example(tmp_path, command, 3, stop_at=13)
    assert "resumed at step 20" in example(tmp_path, command, 3)
    resumed, straight = newest(tmp_path / "runs/mnist"), newest(tmp_path / "straight")
    torch.testing.assert_close(resumed["model"], straight["model"], atol=0, rtol=0)


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize(("method", "ranks"), [("compressed-pd", 2), ("prox-gpda", 1)])
def test_mnist_trains_with_the_other_methods(method, ranks, tmp_path):
    assert accuracy(example(tmp_path, f"mnist.py --epochs 2 --method {method}", ranks)) > 95


@pytest.fixture
def pictures(tmp_path):
    from PIL import Image

    for split in ("train", "test"):
        for name in ("red", "blue"):
            (folder := tmp_path / "data" / split / name).mkdir(parents=True)
            for number in range(4):
                Image.new("RGB", (20 + number, 20), name).save(folder / f"{number}.png")


@pytest.mark.slow
@pytest.mark.usefixtures("pictures")
def test_cifar_stops_cleanly_although_its_loader_has_workers(tmp_path):
    command = "cifar.py --epochs 1 --steps-per-epoch 12 --batch-size 2 --workers 1"
    assert "stopped at step 10" in example(tmp_path, command, 2, stop_at=3)
    printed = example(tmp_path, command, 2)
    assert "resumed at step 10" in printed
    assert accuracy(printed) == 100


@pytest.mark.slow
@pytest.mark.usefixtures("pictures")
def test_a_pretrained_network_keeps_its_batch_norm(tmp_path, monkeypatch):
    from torchvision import models

    start = models.resnet18().state_dict()
    start["bn1.running_mean"].fill_(0.5)
    monkeypatch.setattr(models.ResNet18_Weights, "get_state_dict", lambda *_, **__: start)
    monkeypatch.chdir(tmp_path)
    flags = "--pretrained --image-size 32 --epochs 1 --steps-per-epoch 2 --batch-size 2 --workers 0"
    monkeypatch.setattr(sys, "argv", ["cifar.py", *flags.split()])
    runpy.run_path(str(EXAMPLES / "cifar.py"), run_name="__main__")
    tuned = newest(tmp_path / "runs/cifar")["model"]
    assert all(
        tuned[f"bn1.{name}"].equal(start[f"bn1.{name}"]) for name in ("running_mean", "bias")
    )
    assert 0 < (tuned["conv1.weight"] - start["conv1.weight"]).norm() < 0.5


@pytest.mark.parametrize("name", ["mnist.py", "cifar.py"])
def test_an_example_needs_only_torch_torchvision_and_the_library(name):
    nodes = list(ast.walk(ast.parse((EXAMPLES / name).read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [node.names[0].name for node in nodes if isinstance(node, ast.Import)]
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    assert packages == {"torch", "torchvision", "torch_pdopt"}
    assert not [module for module in modules if module.startswith("torch_pdopt.")]
