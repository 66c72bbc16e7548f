"""``--prox`` in the training recipes, and the two worked examples."""

import json
import re
from pathlib import Path

import pytest
from PIL import Image
from support.datasets import complaint, last
from support.launch import ROOT, torchrun

from torch_pdopt.recipes import black_box, mnist, prune

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]


def last_record(flags):
    last(mnist, f"--simulate 3 --hidden 16 --eval-every 999 {flags}")
    return json.loads(Path("out.jsonl").read_text().splitlines()[-1])


@pytest.mark.usefixtures("idx")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "flags",
    [
        *(
            f"--optimizer {name} --prox l1:0.01"
            for name in ("sppdm", "ddp", "ddp-adamw", "nestt-g")
        ),
        "--optimizer pd-adam --prox mcp:0.02 --lr 0.005",
        "--optimizer compressed-pd --prox group-lasso:0.15",
    ],
)
def test_a_penalty_gives_zeros_and_counts_in_the_objective(flags):
    record = last_record(f"{flags} --steps 80")
    assert record["zeros"] > 0.1 and record["accuracy"] > 0.5
    assert record["objective"] == pytest.approx(record["loss"] + record["penalty"])
    assert record["penalty"] > 0


@pytest.mark.usefixtures("idx")
def test_the_gap_falls_and_knows_the_penalty():
    flags = "--optimizer prox-gpda --lr 0.05 --prox l1:0.01 --stationarity --steps"
    early, late = (last_record(f"{flags} {steps}")["stationarity"] for steps in (2, 150))
    # At the solution, each weight that is not zero still has a gradient of 0.01.
    assert late < min(early / 10, 0.01**2 * 784 * 16 / 10)
    assert "stationarity" not in last_record("--steps 1")


@pytest.mark.usefixtures("idx")
@pytest.mark.parametrize(
    ("text", "cause"),
    [("lasso:1", "unknown name"), ("l1:-1", "zero or positive"), ("l1", "give a number")],
)
def test_a_bad_prox_gets_one_line(text, cause, capsys):
    assert cause in complaint(mnist, f"--simulate 2 --prox {text}", capsys)


def numbers_in(output, start):
    (line,) = (line for line in output.splitlines() if line.startswith(start))
    return [float(text) for text in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", line)]


@pytest.fixture
def output_of(request, tmp_path, capsys):
    def run(recipe):
        if request.param == "torchrun":
            return torchrun(tmp_path, 2, ROOT / "recipes" / Path(recipe.__file__).name)
        recipe.main(["--simulate", "3", "--plot", "run.png"])
        assert Image.open("run.png").width > 300
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("output_of", ["simulate"], indirect=True)
def test_the_pruned_network_is_half_as_wide_and_as_good(output_of):
    output = output_of(prune)
    (width, accuracy), (kept, pruned) = (numbers_in(output, each) for each in ("dense", "pruned"))
    assert kept <= width / 2 and pruned > max(accuracy - 2, 93)
    assert numbers_in(output, "the smaller")[0] < 1e-4


@pytest.mark.parametrize("output_of", ["torchrun"], indirect=True)
def test_the_black_box_gains_more_than_any_rank_could_alone(output_of):
    before, after = numbers_in(output_of(black_box), "test accuracy")
    assert after > max(before + 20, 70)
