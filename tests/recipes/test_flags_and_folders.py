"""The recipes honour or name each flag, touch nothing before refusing, and read real folders."""

import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support.datasets import complaint, last
from support.launch import outcomes
from torch_pdopt.recipes._training import folders, notes, pictures, resolve
from torch_pdopt.recipes._training.schedule import Schedule

import torch_pdopt as pdopt
from torch_pdopt.recipes import cifar, mnist

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]
BRIEF = "--simulate 2 --hidden 8 --steps 2"
TINY = "--simulate 2 --model small --image-size 8 --batch-size 2 --steps 1"


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--optimizer prox-gpda --momentum 0.9", "--momentum has no effect with prox-gpda"),
        ("--optimizer ddp --topology star", "--topology has no effect with ddp"),
        ("--alpha 1", "--alpha has no effect without --partition dirichlet"),
        ("--epochs 3", "--epochs has no effect with --steps"),
        ("--checkpoint-every 5", "without --checkpoint-dir"),
        ("--optimizer compressed-pd --compressor sign:3", "takes no value"),
        ("--optimizer dsgd --tuned", "has not been tuned"),
        ("--optimizer pairwise-sgd --tuned --momentum 0.8 --step-in-backward", None),
    ],
)
def test_an_idle_or_missing_flag_is_named(flags, note):
    def about_flags(rank):
        return list(
            notes.about_flags(
                resolve.resolve(cifar.parse(f"{TINY} --partition iid {flags}".split()))
            )
        )

    assert [note in line for line in pdopt.simulate(about_flags, 2)[0]] == ([True] if note else [])


def test_a_run_prints_the_notes_and_the_advice_once(folder, capsys):
    last(cifar, f"{TINY} --norm batch --epochs 3")
    printed = capsys.readouterr().err
    assert printed.count("note: --epochs has no effect") == printed.count("use --norm group") == 1


@pytest.mark.usefixtures("idx")
def test_deflation_is_the_same_under_all_reduce():
    flags = "--hidden 16 --steps 8 --centering 0.9 --optimizer"
    ours, theirs = (
        last(mnist, f"{flags} {n} --deflation 4")["loss"] for n in ("pairwise-sgd", "ddp")
    )
    assert ours == theirs != last(mnist, f"{flags} ddp")["loss"]


@pytest.mark.usefixtures("idx")
def test_on_a_resume_a_given_flag_wins_and_a_forgotten_one_is_named(capsys):
    flags = f"{BRIEF} --optimizer pairwise-sgd --checkpoint-dir saves"
    last(mnist, f"{flags} --momentum 0.5")
    assert "starting from step 0" in capsys.readouterr().out
    last(mnist, f"{flags} --steps 4 --dual 0.3")
    out, err = capsys.readouterr()
    assert "resumed from step 2" in out
    assert "--dual is now 0.3" in err and "--momentum stays at the checkpoint's 0.5" in err
    group = torch.load(max(Path("saves").iterdir()))["optimizer"]["param_groups"][0]
    assert (group["dual"], group["momentum"]) == (0.3, 0.5)


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize("optimizer", ["sppdm", "pairwise-sgd", "ddp"])
def test_biases_get_their_share_of_the_rate_and_a_resume_must_ask_for_it(optimizer, capsys):
    flags = f"{BRIEF} --optimizer {optimizer} --schedule constant --lr 0.04 --checkpoint-dir saves"
    last(mnist, f"{flags} --bias-lr-factor 0.25")
    last(mnist, f"{flags} --bias-lr-factor 0.5 --steps 3 --momentum 0.5")
    saved = torch.load(max(Path("saves").iterdir()))["optimizer"]["param_groups"]
    assert [(group["lr"], group["momentum"]) for group in saved] == [(0.04, 0.5), (0.02, 0.5)]
    assert "--bias-lr-factor" in complaint(mnist, f"{flags} --steps 4", capsys)


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize(
    "flags",
    ["--tensorboard board", "--dual 7", "--lr 1e30 --steps 9", "--checkpoint-dir out.jsonl"],
)
def test_a_refused_run_leaves_the_earlier_metrics(flags, monkeypatch, capsys):
    last(mnist, BRIEF)
    before = Path("out.jsonl").read_text()
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    complaint(mnist, f"{BRIEF} --metrics out.jsonl {flags}", capsys)
    assert Path("out.jsonl").read_text() == before


@pytest.mark.usefixtures("idx")
def test_ctrl_c_saves_and_ends_in_one_line(monkeypatch, capsys):
    def advance(schedule, real=Schedule.advance):
        real(schedule)
        if schedule.step == 13:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    monkeypatch.setattr(Schedule, "advance", advance)
    with pytest.raises(SystemExit, match="130"):
        last(mnist, "--hidden 8 --steps 99 --checkpoint-every 99 --checkpoint-dir saves")
    assert capsys.readouterr().err == "interrupted; the same command resumes from saves\n"
    assert max(Path("saves").iterdir()).name.startswith("step-000000020")


def terminated_beside_a_silent_peer(directory, rank):
    def advance(schedule, real=Schedule.advance):
        real(schedule)
        if schedule.step == 13:
            time.sleep(600) if rank else signal.raise_signal(signal.SIGTERM)

    os.chdir(directory)
    os.environ["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"], Schedule.advance = "3", advance
    with pytest.raises(SystemExit) as caught:
        last(mnist, "--optimizer pairwise-sgd --hidden 8 --batch-size 2 --checkpoint-dir saves")
    return caught.value.code


@pytest.mark.usefixtures("idx")
def test_sigterm_saves_although_a_peer_no_longer_answers(tmp_path):
    message = outcomes(partial(terminated_beside_a_silent_peer, tmp_path), 2, ignore=[1])[0]
    assert "rank 0 saved step 13" in message
    assert torch.load("saves/step-000000013-rank-0-of-2.pt")["rescue"]


def test_a_folder_is_counted_and_decoded_once(folder, monkeypatch, capsys):
    (folder / "train").rename(folder / "Seg_Training")
    (folder / "test").rename(folder / "valid")
    Image.new("RGB", (9, 9)).save(folder / "valid/dark/no-ending", "GIF")
    (folder / "valid/drawings").mkdir()
    (folder / "valid/drawings/a.svg").write_text("<svg/>")
    loss = last(cifar, TINY)["loss"]
    assert (
        "valid: 2 classes, 13 images, 5 files skipped (2 .db, 2 .txt, 1 .svg); no readable image "
        "in drawings"
    ) in capsys.readouterr().out
    decoded, real = [], pictures._decode
    monkeypatch.setattr(pictures, "_decode", lambda *each: decoded.append(each[0]) or real(*each))
    assert last(cifar, TINY)["loss"] == loss
    assert not decoded
    os.utime(folder / "valid/dark/no-ending", (0, 0))
    last(cifar, TINY)
    assert Path("data/valid/dark/no-ending") in decoded


@pytest.mark.parametrize(
    ("mode", "value", "shown"),
    [("RGBA", (0, 0, 0, 0), 255), ("LA", (0, 0), 255), ("F", 0.4, 102), ("I;16", 25600, 100)],
)
def test_an_image_is_read_as_a_viewer_shows_it(mode, value, shown, tmp_path):
    Image.new(mode, (4, 4), value).save(path := tmp_path / "image.tiff")
    assert pictures.Pictures(tmp_path, [path], 2).load(torch.tensor([0]), False).eq(shown).all()


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("uint16", 0, 65535), ("uint16", 29500, 29700), ("float32", 0, 1.2), ("float32", -40, 15)],
)
def test_deep_images_share_one_range_and_keep_their_contrast(dtype, low, high, tmp_path):
    paths = [tmp_path / f"{number}.tif" for number in range(3)]
    for path, level in zip(paths, np.linspace(low, high, 3), strict=True):
        Image.fromarray(np.full((4, 4), level).astype(dtype)).save(path)
    images = pictures.Pictures(tmp_path, paths, 2, pictures.deep_range(paths))
    levels = images.load(torch.arange(3), False)[:, 0, 0, 0]
    assert levels.tolist() == pytest.approx([0, 127.5, 255], abs=1)


@pytest.mark.parametrize("unlabelled", ["test/1.png", "test/unknown/1.png"])
def test_a_labelled_val_is_chosen_over_an_unlabelled_test(unlabelled, tmp_path):
    for name in ("train/a/1.png", "train/b/1.png", "val/a/1.png", unlabelled):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (2, 2)).save(tmp_path / name)
    assert folders.splits(tmp_path)[1].directory.name == "val"


@pytest.mark.parametrize(("recipe", "words"), [(cifar, "needs train/"), (mnist, "of your own")])
def test_a_folder_of_ones_own_gets_no_download(recipe, words, folder, capsys):
    assert words in complaint(recipe, f"--data {folder / 'train'}", capsys)
