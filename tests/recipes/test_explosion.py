"""A run that explodes stops, and one whose loss only spikes does not."""

import os
from functools import partial
from pathlib import Path

import pytest
import torch
from support.datasets import complaint, last
from support.launch import processes
from torch_pdopt.recipes._training import loop, optimizers, resolve

import torch_pdopt as pdopt
from torch_pdopt.recipes import cifar, mnist

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox", "idx")]
FLAGS = "--hidden 8 --batch-size 8 --steps 400 --eval-every 400"


def shift_a_bias_at(shifts, monkeypatch):
    """As a faulty step would, at each of these steps."""

    def train_step(run, real=loop.Run.train_step):
        real(run)
        if run.schedule.step in shifts:
            run.model[-1].bias.data[0] += shifts[run.schedule.step]

    monkeypatch.setattr(loop.Run, "train_step", train_step)


@pytest.mark.parametrize("optimizer", ["ddp", "sppdm", "zone-s"])
def test_it_names_the_step_and_the_flags_and_keeps_the_sound_save(optimizer, monkeypatch, capsys):
    shift_a_bias_at({30: 1e25}, monkeypatch)
    saving = "--checkpoint-dir saves --checkpoint-every 10"
    message = complaint(mnist, f"{FLAGS} --simulate 2 --optimizer {optimizer} {saving}", capsys)
    assert "exploded at step 100" in message and "lower --lr" in message
    assert max(Path("saves").iterdir()).name.startswith("step-000000020")


def test_a_spike_stops_nothing(monkeypatch):
    shift_a_bias_at({50: 1e4, 51: -1e4, 149: 1e4, 150: -1e4}, monkeypatch)
    assert last(mnist, f"{FLAGS} --simulate 2 --optimizer ddp --steps 150")["step"] == 150


def explode(directory, rank):
    os.chdir(directory)
    with pytest.raises(SystemExit) as caught:
        mnist.main(f"{FLAGS} --optimizer zone-m --lr 3 --samples 2 --steps 12".split())
    return caught.value.code


def test_every_process_stops_even_if_the_run_is_short(tmp_path):
    for message in processes(partial(explode, tmp_path), 2):
        assert "exploded at step 12" in message and "raise --samples" in message


def test_the_constants_of_the_papers_preset_keep_the_ranks_together():
    """A flat loss is the hardest case, and a normalised network has many flat directions."""

    def agent(rank):
        args = resolve.resolve(cifar.parse(["--preset", "compressed-paper"]))
        model = torch.nn.Linear(200, 1, bias=False)
        optimizer = optimizers.build(args, model).optimizer
        torch.manual_seed(rank)
        for _ in range(1200):
            model.weight.grad = torch.randn_like(model.weight)
            optimizer.step()
        return optimizer.consensus_error()

    assert pdopt.simulate(agent, 3)[0] < 2  # Ranks that never talk end about 4 apart.
