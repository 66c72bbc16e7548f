"""Each optimizer's own defaults and tuned settings, and what a resumed run makes of them."""

import time
import types
from pathlib import Path

import pytest
import torch
from support.datasets import last
from torch_pdopt.recipes._training import loop, optimizers, settings

from torch_pdopt.recipes import cifar, language, mnist

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]
SIMULATED = [name for name in optimizers.NAMES if not name.startswith(("fp16", "powersgd"))]
OWN = "torch_pdopt.recipes.quasi_global:QuasiGlobalMomentum"
TINY = "--simulate 2 --model small --image-size 8 --batch-size 2 --steps 2"


def settings_in(capsys):
    """The flags that the last run said it used. It must have had nothing to warn of."""
    out, err = capsys.readouterr()
    assert "note: " not in err
    return out.rpartition("using ")[2].splitlines()[0]


@pytest.mark.usefixtures("idx")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("optimizer", SIMULATED)
def test_every_optimizer_learns_skewed_digits_with_its_defaults(optimizer, capsys):
    steps = 100 if optimizer == "zone-s" else 40
    record = last(mnist, f"--simulate 3 --steps {steps} --eval-every 999 --optimizer {optimizer}")
    assert record["worst_accuracy"] > 0.8  # A rank by itself knows at most half of the digits.
    assert f"--optimizer {optimizer} --lr" in settings_in(capsys)


@pytest.mark.parametrize("optimizer", sorted(settings.TABLE["language"].keys() - {"zone-s"}))
def test_every_optimizer_lowers_the_loss_on_text_with_its_defaults(optimizer, capsys):
    Path("text").write_text("the quick brown fox jumps over the lazy dog\n" * 200)
    flags = "--data text --vocab-size 257 --width 16 --layers 1 --context 8 --simulate 2"
    loss = last(language, f"{flags} --steps 20 --warmup-epochs 0 --optimizer {optimizer}")["loss"]
    still = last(language, f"{flags} --steps 2 --lr 0 --optimizer ddp")["loss"]
    assert loss < still - 0.05
    assert settings_in(capsys)


@pytest.mark.usefixtures("idx")
def test_compressed_pd_compresses():
    flags = "--simulate 4 --hidden 32 --steps 9 --optimizer"
    ours, ddp = (last(mnist, f"{flags} {name}")["bytes_sent"] for name in ("compressed-pd", "ddp"))
    assert ours < ddp / 5


@pytest.mark.usefixtures("idx")
def test_the_hook_takes_its_bits_from_the_compressor():
    flags = "--simulate 2 --hidden 256 --steps 2 --optimizer quantized"
    default = last(mnist, flags)["bytes_sent"]
    doubled = last(mnist, f"{flags} --compressor quantize:8")["bytes_sent"]
    assert doubled == pytest.approx(2 * default, rel=0.05)


@pytest.mark.parametrize("optimizer", ["ddp", "sppdm", "nestt-g", OWN])
def test_channels_last_at_full_size_changes_no_metric(optimizer, folder, monkeypatch):
    """Compressors and estimators are left out, as their random numbers follow the memory."""
    whole = "--rounds auto --compressor none" * (optimizer == "sppdm")
    flags = f"{TINY} --image-size 32 --stationarity --optimizer {optimizer} {whole}"
    ours = last(cifar, flags)
    monkeypatch.setattr(loop, "memory_format", lambda *_: torch.contiguous_format)
    plain = last(cifar, flags)
    for name in ("loss", "worst_test_loss", "consensus_error", "stationarity"):
        assert ours[name] == pytest.approx(plain[name], rel=1e-3)


@pytest.mark.parametrize("optimizer", [*SIMULATED, OWN])
def test_a_run_is_repeated_by_the_flags_that_it_prints(optimizer, folder, capsys, monkeypatch):
    row = settings.TABLE["cifar"].get(optimizer, settings.Row({}))
    loss = last(cifar, f"{TINY} --optimizer {optimizer} {'--tuned' * bool(row.tuned)}")["loss"]
    used = settings_in(capsys)
    assert "--norm group" in used
    monkeypatch.setattr(settings, "default", lambda _: {})
    assert last(cifar, f"{TINY} {used}")["loss"] == loss


@pytest.mark.parametrize(
    ("flags", "present", "absent"),
    [
        ("--simulate 4", "--rounds auto --compressor quantize:4 --dual 0.5", "--centering"),
        ("--simulate 4 --rounds 3", "--rounds 3 --compressor quantize:4", "auto"),
        ("--rounds 2 --compressor none --optimizer prox-gpda", "--rounds 2 none", "quantize"),
        ("--tuned --model resnet20", "--rounds auto --lr 0.8 --dual 0.5", "overlap"),
        ("--tuned --optimizer compressed-pd", "--rounds auto --lr 0.8 --momentum 0.9", "1.3"),
        ("--optimizer zone-m --rounds auto --samples 1", "--rounds auto", "quantize"),
        ("--simulate 4 --no-overlap", "--mixing 1.33 --dual 0.005 --centering 0.95", "rounds"),
        ("--simulate 4 --no-overlap --topology complete", "--mixing 1.5", "--overlap"),
        ("--simulate 4 --compressor quantize:4", "--mixing 1.0 --no-overlap", "rounds"),
        ("--simulate 4 --mixing 1.4", "--mixing 1.4", "--no-overlap"),
        ("--link-failure 0.1", "--dual 0.005", "rounds"),
        ("--tuned --lr 0.01 --overlap", "--lr 0.01", "--no-overlap"),
        ("--tuned --no-overlap", "--lr 0.8 --dual 0.005", "--dual 0.03"),
        ("--tuned --model resnet20 --compressor quantize:4", "--lr 0.4 --dual 0.03", "--lr 0.8"),
        ("--tuned --model resnet20 --optimizer prox-gpda", "--lr 1.5 --rounds auto", "--lr 6"),
        ("--tuned --model resnet20 --optimizer compressed-pd --one-peer", "--lr 0.2", "1.3"),
        ("--tuned --optimizer pairwise-sgd --topology all", "--lr 0.8 --dual 0.05", "--lr 0.3"),
        ("--partition iid", "--rounds auto", "--norm group"),
        ("--optimizer compressed-pd --tuned --compressor topk", "--mixing 0.4", "quantize"),
        ("--preset compressed-paper --norm group", "--lr 0.01", "--dual 0.5"),
    ],
)
def test_our_settings_follow_the_graph_and_yield_to_the_users(
    flags, present, absent, folder, capsys
):
    last(cifar, f"{TINY} --alpha 9 {flags}")
    used = capsys.readouterr().out.rpartition("using ")[2].splitlines()[0]
    assert set(present.split()) <= set(used.split())
    assert absent not in used


def test_a_run_keeps_the_settings_that_it_began_with(folder, monkeypatch):
    flags = f"{TINY} --schedule constant --tuned"
    straight = last(cifar, f"{flags} --steps 4 --eval-every 2")
    last(cifar, f"{flags} --checkpoint-dir saves")
    monkeypatch.setitem(settings.TABLE["cifar"], "sppdm", settings.Row({"lr": 0.001}, {}))
    resumed = last(cifar, f"{flags} --checkpoint-dir saves --steps 4 --eval-every 2")
    assert resumed["loss"] == straight["loss"]


def test_a_run_that_began_with_one_average_keeps_it_unless_it_is_given_rounds(folder, capsys):
    """Without a flag about the exchange, ``sppdm`` once had the settings of ``--no-overlap``."""
    flags = f"{TINY} --simulate 4 --alpha 9 --schedule constant --eval-every 2"
    straight = last(cifar, f"{flags} --no-overlap --steps 4")
    last(cifar, f"{flags} --no-overlap --checkpoint-dir saves")
    assert last(cifar, f"{flags} --checkpoint-dir saves --steps 4")["loss"] == straight["loss"]
    with pytest.warns(UserWarning, match="number of rounds"):
        last(cifar, f"{flags} --checkpoint-dir saves --steps 6 --rounds auto")
    assert "--rounds auto" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "as_it_was"),
    [
        ("", "--norm batch --lr 0.1"),
        (
            "--tuned",
            "--norm group --lr 0.2 --bias-lr-factor 0.15 --dual 0.02 --mixing 1.4 --centering 0.98 "
            "--deflation 16",
        ),
    ],
)
def test_a_checkpoint_without_settings_resumes_with_the_older_ones(
    command, as_it_was, folder, monkeypatch
):
    flags = f"{TINY} --schedule constant --eval-every 2"
    with monkeypatch.context() as patch:
        patch.setattr(settings, "default", lambda _: {})
        straight = last(cifar, f"{flags} {as_it_was} --steps 6")
        last(cifar, f"{flags} {as_it_was} --checkpoint-dir saves")
    for path in Path("saves").iterdir():
        content = torch.load(path)
        del content["extra"]["from_table"]
        torch.save(content, path)
    for steps in (4, 6):
        resumed = last(cifar, f"{flags} {command} --checkpoint-dir saves --steps {steps}")
    assert resumed["loss"] == straight["loss"]


@pytest.mark.usefixtures("idx")
def test_the_clock_waits_for_the_kernels_that_the_steps_have_queued(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, queued=0.0, monotonic=time.monotonic)
    clock.perf_counter = lambda: clock.now
    train_step = loop.Run.train_step

    def queue_a_second(run):
        train_step(run)
        clock.queued += 1

    def synchronize():
        clock.now, clock.queued = clock.now + clock.queued, 0

    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(loop.Run, "train_step", queue_a_second)
    monkeypatch.setattr(torch.cpu, "synchronize", synchronize)
    assert last(mnist, "--hidden 4 --steps 3 --optimizer ddp")["seconds"] == 3
