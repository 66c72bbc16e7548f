"""The recipes, on tiny data sets that the tests write themselves."""

import json
import os
import pickle
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support.datasets import complaint, last
from support.elastic import Cluster
from support.launch import (
    ROOT,
    processes,
    run,
    torchrun,
    torchrun_job,
)
from torch_pdopt.recipes._training import resolve
from torch_pdopt.recipes._training.report import read_metrics
from torch_pdopt.recipes._training.schedule import Schedule
from torchvision import datasets

import torch_pdopt as pdopt
from torch_pdopt.recipes import check, cifar, language, mnist, plot, quickstart, reproduce

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]


def test_quickstart_under_torchrun(tmp_path):
    output = torchrun(tmp_path, 3, ROOT / "recipes/quickstart.py")
    lines = [line for line in output.splitlines() if line.startswith("rank ")]
    assert len(lines) == 3
    assert all(float(line.split()[-1].rstrip("%")) > 93 for line in lines)


@pytest.mark.parametrize("name", sorted(quickstart.OPTIMIZERS.keys() - {"sppdm"}))
def test_the_quickstarts_other_optimizers(name, capsys, monkeypatch):
    monkeypatch.setattr(quickstart, "EPOCHS", 5)
    pdopt.simulate(lambda _: quickstart.main(name), 2)
    accuracies = [float(line.split()[-1][:-1]) for line in capsys.readouterr().out.splitlines()]
    assert min(accuracies) > 85


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize(
    "flags",
    [
        "--optimizer pairwise-sgd --rounds 2 --interval 2 --centering 0.5 --compressor none",
        "--optimizer pairwise-sgd --interval 2 --delay 1",
        "--one-peer --compressor quantize:4 --amp bf16 --topology star",
        "--optimizer compressed-pd --compressor topk --amp fp16 --tensorboard board",
    ],
)
def test_mnist_learns(flags):
    record = last(mnist, f"--simulate 3 --hidden 32 --lr 0.01 --steps 50 {flags}")
    assert record["worst_accuracy"] > 0.8  # A rank by itself knows at most half of the digits.
    assert ("board" in flags) == bool(list(Path().glob("board/events*")))


@pytest.mark.usefixtures("idx")
def test_ddp_under_torchrun_equals_its_simulation(tmp_path):
    flags = "--optimizer ddp --hidden 16 --steps 8"
    torchrun(tmp_path, 2, ROOT / "recipes/mnist.py", *flags.split())
    real = read_metrics(tmp_path / "runs/mnist-ddp.jsonl")[-1]
    assert real["loss"] == pytest.approx(last(mnist, f"{flags} --simulate 2")["loss"], rel=1e-4)


def train_with_powersgd(directory, rank):
    os.chdir(directory)
    mnist.main(["--optimizer=powersgd", "--hidden=32", "--partition=iid", "--steps=30"])


@pytest.mark.usefixtures("idx")
def test_powersgd_learns_with_few_bytes(tmp_path):
    processes(partial(train_with_powersgd, tmp_path), 2)
    record = read_metrics(tmp_path / "runs/mnist-powersgd.jsonl")[-1]
    assert record["worst_accuracy"] > 0.8
    assert record["bytes_sent"] < 30 * 784 * 32


def train_after_one_rank_held_much(directory, rank):
    os.chdir(directory)
    size = pdopt.agents.rank() * 2**30  # The first call also selects the rank's GPU.
    torch.ones(size, dtype=torch.uint8, device="cuda" if torch.cuda.is_available() else "cpu")
    mnist.main(["--hidden=16", "--steps=2"])


@pytest.mark.usefixtures("idx")
def test_peak_memory_is_the_most_that_any_rank_has_held(tmp_path):
    processes(partial(train_after_one_rank_held_much, tmp_path), 2)
    assert 2**30 <= read_metrics(tmp_path / "runs/mnist-sppdm.jsonl")[-1]["peak_memory"] < 2**31


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize("twins", [("ddp", "pairwise-sgd"), ("ddp-adamw", "pairwise-adamw")])
def test_all_reduce_gets_the_same_centering(twins):
    flags = "--hidden 16 --steps 8 --lr 0.01 --weight-decay 0.1 --centering 0.9 --optimizer"
    theirs, ours = (last(mnist, f"{flags} {name}")["loss"] for name in twins)
    assert theirs == pytest.approx(ours, rel=1e-4)
    assert theirs != pytest.approx(
        last(mnist, f"{flags} {twins[0]} --centering 0")["loss"], rel=1e-3
    )


@pytest.mark.usefixtures("idx")
def test_sigterm_saves_and_the_same_command_resumes(tmp_path):
    flags = "--hidden 16 --steps 200 --eval-every 50 --one-peer --compressor quantize:4 --lr 0.003"
    saving = "--checkpoint-dir saves --checkpoint-every 9999"
    command = [2, ROOT / "recipes/mnist.py", *f"{flags} {saving}".split()]
    metrics, deadline = tmp_path / "runs/mnist-sppdm.jsonl", time.monotonic() + 200
    with torchrun_job(tmp_path, *command) as job:
        while not (metrics.exists() and metrics.read_text()) and time.monotonic() < deadline:
            time.sleep(0.005)
        job.terminate()
    assert "the same command resumes" in (tmp_path / "torchrun.log").read_text()
    assert "resumed from step" in torchrun(tmp_path, *command)
    records = read_metrics(metrics)
    assert [record["step"] for record in records] == list(range(50, 201, 50))
    assert records[-1]["loss"] == last(mnist, f"{flags} --simulate 2")["loss"]


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize("optimizer", ["sppdm", "ddp"])
def test_resuming_with_another_world_size(optimizer, recwarn, capsys):
    flags = f"--optimizer {optimizer} --hidden 16 --checkpoint-dir saves"
    last(mnist, f"{flags} --simulate 3 --steps 10")
    assert last(mnist, f"{flags} --simulate 2 --steps 20")["step"] == 20
    assert "resumed from step 10" in capsys.readouterr().out
    assert any("Restarting" in str(w.message) for w in recwarn) == (optimizer == "sppdm")


@pytest.mark.usefixtures("idx")
@pytest.mark.filterwarnings("ignore:cannot resume exactly")
def test_the_schedule_and_the_samples_survive_a_change_of_world_size(monkeypatch):
    flags = "--optimizer pairwise-sgd --hidden 8 --batch-size 10 --epochs 4 --checkpoint-dir saves"
    rates, real = {}, Schedule.learning_rate

    def watched(schedule):
        if schedule.step == 30 and pdopt.agents.world_size() == 3:
            raise KeyboardInterrupt
        return rates.setdefault(schedule.epoch, real(schedule))

    monkeypatch.setattr(Schedule, "learning_rate", watched)
    with pytest.raises(SystemExit, match="130"):
        last(mnist, f"{flags} --simulate 3 --checkpoint-minutes 1e-9")
    last(mnist, f"{flags} --simulate 2")
    records = map(json.loads, Path("out.jsonl").read_text().splitlines())
    # The clock's save at step 30 is half way through the second epoch of 600 samples.
    history = [(record["epoch"], record["step"], record["world_size"]) for record in records]
    assert history == [(1, 20, 3), (2, 45, 2), (3, 75, 2), (4, 105, 2)]
    assert rates == pytest.approx({e: 0.03 * (1 + np.cos(np.pi * e / 4)) / 2 for e in rates})


@pytest.mark.usefixtures("idx")
@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
def test_an_elastic_job_outlives_the_node_of_rank_0(tmp_path):
    flags = "--optimizer pairwise-sgd --hidden 16 --batch-size 2 --epochs 5 --lr 0.002"
    flags += " --checkpoint-dir {disk} --checkpoint-every 20"
    with Cluster(tmp_path, ROOT / "recipes/mnist.py", *flags.split()) as cluster:
        for node in "abc":
            cluster.start(node, grace=4)
        cluster.wait_for(lambda: all(max(cluster.saves(n), default=[0])[0] for n in "abc"))
        doomed = next(node for node in "abc" if cluster.saves(node)[-1][1] == 0)
        cluster.kill_node(doomed)
        cluster.finish(*set("abc") - {doomed})
    assert "Restarting at step" in cluster.logs()
    lines = (tmp_path / "runs/mnist-pairwise-sgd.jsonl").read_text().splitlines()
    records = list(map(json.loads, lines))
    assert [record["epoch"] for record in records] == [1, 2, 3, 4, 5]
    assert records[-1]["world_size"] == 2
    assert records[-1]["worst_accuracy"] > 0.9


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("", None),
        ("--dual 0.5", None),
        ("--no-overlap --dual 0.5", "use --dual 0.005"),
        ("--optimizer pairwise-sgd --norm group --dual 0.5", "use --dual 0.05"),
        ("--optimizer ddp --norm batch", "use --norm group"),
        ("--tuned", None),
        ("--optimizer pairwise-sgd --norm group", None),
        ("--partition iid --dual 0", None),
    ],
)
def test_flags_that_train_badly_get_one_line_of_advice(flags, remedy):
    def advice(rank):
        return cifar.advice(resolve.resolve(cifar.parse(flags.split())))

    notes = pdopt.simulate(advice, 2)[0]
    assert [note.rpartition("; ")[2] for note in notes] == ([remedy] if remedy else [])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data elsewhere", "could not be downloaded (no route to host)"),
        ("--simulate 4 --shards 200", "use at most 3 ranks"),
        ("--simulate 0", "not a positive"),
        ("--optimizer adam", "invalid choice"),
        ("--compressor zip", "unknown name"),
        ("--compressor topk:7", "0 < fraction <= 1"),
        ("--optimizer ddp --one-peer", "ddp has no --one-peer"),
        ("--optimizer ddp --compressor quantize:6", "ddp has no --compressor"),
        ("--optimizer quantized --compressor topk", "quantized can only quantize"),
        ("--optimizer pairwise-sgd --one-peer", "has no --one-peer"),
        ("--optimizer pd-adam --rounds 2", "pd-adam has no --rounds"),
        ("--optimizer ddp --centering 1", "centering must lie"),
        ("--optimizer powersgd --simulate 2", "needs real processes"),
        ("--checkpoint-minutes nan", "not a positive number"),
        ("--optimizer dsgd --dual 0.1", "has no --dual"),
        ("--simulate 3 --topology hypercube", "power of two"),
        ("--lr -1", "lr must lie"),
        ("--lr 1e30 --simulate 2", "not finite"),
        ("--metrics data", "Is a directory"),
    ],
)
def test_bad_flags_get_one_line(flags, cause, idx, capsys):
    assert cause in complaint(mnist, f"--hidden 8 {flags}", capsys)


def test_truncated_mnist(idx, capsys):
    os.truncate(idx / "train-images-idx3-ubyte", 5000)
    assert "truncated or damaged" in complaint(mnist, f"--data {idx.parents[1]}", capsys)


@pytest.mark.parametrize("norm", ["batch", "group"])
def test_an_untidy_image_folder_trains(folder, norm):
    # With GroupNorm each rank has one class, and must learn the other from its neighbour.
    partition = "iid" if norm == "batch" else "shards --shards 1"
    flags = f"--simulate 2 --partition {partition} --image-size 8 --batch-size 6 --lr 0.02"
    flags += " --steps 25 --eval-every 25"
    assert last(cifar, f"--data {folder} --norm {norm} {flags}")["worst_accuracy"] == 1


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda root: os.truncate(root / "train/dark/c.JPG", 200), "c.JPG is truncated"),
        (lambda root: (root / "test").rename(root / "holdout"), "needs train/ and test/"),
        (lambda root: (root / "test/dark").rename(root / "test/dim"), "dim has no class"),
        (lambda root: root.rename(root.parent / "gone"), "does not exist"),
        (
            lambda root: [d.rename(d.with_name(f".{d.name}")) for d in root.glob("train/*")],
            "no images in class",
        ),
    ],
)
def test_a_bad_image_folder(folder, damage, cause, capsys):
    damage(folder)
    assert cause in complaint(
        cifar, f"--data {folder} --dataset folder --simulate 2 --partition iid", capsys
    )


@pytest.mark.parametrize(
    ("name", "kind"), [("cifar10", datasets.CIFAR10), ("cifar100", datasets.CIFAR100)]
)
def test_cifar_through_torchvision(name, kind, tmp_path, monkeypatch, capsys):
    flags = f"--dataset {name} --data {tmp_path} --steps 1 --batch-size 2 --partition iid"
    assert "could not be downloaded" in complaint(cifar, flags, capsys)
    (base := tmp_path / kind.base_folder).mkdir()
    for file, _ in (*kind.train_list, *kind.test_list):
        (base / file).write_bytes(
            pickle.dumps({"data": np.zeros((2, 3072), np.uint8), "labels": [0, 1]})
        )
    (base / kind.meta["filename"]).write_bytes(
        pickle.dumps({kind.meta["key"]: ["first", "second"]})
    )
    assert "truncated or damaged" in complaint(cifar, flags, capsys)  # the checksums differ
    monkeypatch.setattr(datasets.cifar, "check_integrity", lambda *_: True)
    assert last(cifar, flags)["accuracy"] == 0.5
    task = cifar.build(resolve.resolve(cifar.parse(f"{flags} --image-size 16".split())))
    assert task.feed.args[0].train.images(torch.arange(2)).shape == (2, 3, 16, 16)


@pytest.mark.usefixtures("idx")
def test_plot(tmp_path, capsys):
    last(mnist, "--simulate 2 --hidden 8 --steps 4 --eval-every 2")
    text = (tmp_path / "out.jsonl").read_text()
    (tmp_path / "resaved.jsonl").write_text(
        text.replace("\n", "\r\n\r\n") + '{"step": 6, "ep', "utf-16"
    )
    assert read_metrics(tmp_path / "resaved.jsonl") == read_metrics(tmp_path / "out.jsonl")
    plot.main(["out.jsonl", "resaved.jsonl"])
    assert Image.open("comparison.png").width > 300
    assert "line 1, is not a metrics record" in complaint(plot, "comparison.png", capsys)
    assert "No such file" in complaint(plot, "absent.jsonl", capsys)


@pytest.mark.parametrize("recipe", [mnist, cifar, language, check, reproduce, plot])
def test_help(recipe, capsys):
    with pytest.raises(SystemExit, match="0"):
        recipe.main(["--help"])
    assert "(default: " in capsys.readouterr().out


def test_the_library_imports_no_optional_dependency(tmp_path):
    code = "import sys, torch_pdopt; print(*sys.modules)"
    loaded = set(run([sys.executable, "-c", code], tmp_path).stdout.split())
    assert not loaded & {
        "torchvision",
        "sklearn",
        "tokenizers",
        "matplotlib",
        "PIL",
        "lightning",
        "accelerate",
        "transformers",
    }
