"""One's own method and graph in the recipes, and a picture of several seeds."""

import re
from pathlib import Path

import pytest
from PIL import Image
from support.datasets import complaint, last
from support.launch import ROOT, run
from torch_pdopt.recipes._training import graphs

from torch_pdopt.recipes import mnist, plot

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox", "idx")]
OWN = "--optimizer torch_pdopt.recipes.quasi_global:QuasiGlobalMomentum"
SMALL = "--simulate 4 --hidden 16"


def test_ones_own_method_learns_counts_its_bytes_and_resumes_exactly():
    flags = f"{SMALL} {OWN} --link-failure 0.2 --schedule constant --eval-every 20 --steps"
    straight = last(mnist, f"{flags} 40")
    last(mnist, f"{flags} 20 --checkpoint-dir saves")
    resumed = last(mnist, f"{flags} 40 --checkpoint-dir saves")
    for name in ("loss", "worst_accuracy", "consensus_error"):
        assert resumed[name] == straight[name]
    assert resumed["bytes_sent"] - straight["bytes_sent"] == 48  # It compares the shapes anew.
    assert straight["worst_accuracy"] > 0.8
    assert 0.6 < straight["bytes_sent"] / (40 * 2 * 4 * 12_730) < 0.95


def test_a_module_in_the_working_directory_may_wrap_one_of_ours():
    Path("wraps_sppdm.py").write_text(
        "import functools, torch_pdopt\nbuild = functools.partial(torch_pdopt.SPPDM, dual=0.1)"
    )
    flags = f"{SMALL} --steps 5 --topology star"
    theirs = last(mnist, f"{flags} --optimizer wraps_sppdm:build")
    assert theirs["loss"] == last(mnist, f"{flags} --dual 0.1 --mixing 1")["loss"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--optimizer absent:Method", "No module named 'absent'"),
        ("--optimizer torch.optim:Absent", "has no attribute 'Absent'"),
        ("--optimizer math:pi", "neither a class nor a function"),
        (f"{OWN} --prox l1:1", "has no --prox"),
        ("--optimizer ddp --link-failure 0.1", "ddp has no --link-failure"),
        ("--link-failure 1", "a probability in [0, 1)"),
        ("--topology rign", "no such name or file"),
        ("--topology erdos-renyi", "give a number"),
        ("--topology geometric:0.001", "draws connected all 4 ranks"),
        ("--topology halves.txt", "disconnected"),
        ("--topology short.txt", "line 2 needs two nodes"),
    ],
)
def test_bad_input_gets_one_line(flags, cause, capsys):
    Path("halves.txt").write_text("0 1\n2 3\n")
    Path("short.txt").write_text("0 1\n2\n")
    assert cause in complaint(mnist, f"{SMALL} {flags}", capsys)


@pytest.mark.parametrize(
    "text",
    [
        "0 1 {}\n1 2 {'weight': 2}\n1 3 {}",
        "# a tree\r\n\r\n1\t2\r\n2\t3 # again:\r\n3\t2\r\n2\t4\r\n",
        '\ufeffMy graph\n"source";"target"\n"0";"1"\n1; 2\n;\n1.0;3e+00\n',
        ",source,target\n0,0,1\n1,1,2\n2,1,3\n",
        "weight,from,to\n5,0,1\n6,1,2\n7,1,3\n",
        "4\n0 1\n1 2\n1 3\n",
        "3\n0 1 2\n1 2 3\n1 3 2\n",
        "left right\na b\nb c\nb d\n",
    ],
)
def test_an_edge_list_as_people_write_it(text):
    Path("edges").write_text(text)
    graph = graphs.read_edges(Path("edges"), 4)
    assert [degree for _, degree in sorted(graph.degree)] == [1, 3, 1, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a -> b\nb -> c\nc -> d\n", "line 1 needs two nodes"),
        ("0 1 3\n1 0 2\n2 1 3\n3 0 2\n", "each node's neighbours"),
        ("0 1 2 3\n1 2\n2 3\n", "each node's neighbours"),
        ("0\n1 2\n2 3\n3 0\n", "line 1 needs two nodes"),
        ("".join(f"{n} {n + 1}\n" for n in range(20_000)) + "x", "line 4 brings more nodes"),
        ("".join(f"a{n} b{n}\n" for n in range(20_000)), "more nodes than the world size"),
    ],
    ids=range(6),
)
def test_an_edge_list_that_is_ambiguous_or_too_large_is_refused(text, cause):
    Path("edges").write_text(text)
    with pytest.raises(ValueError, match=cause):
        graphs.read_edges(Path("edges"), 4)


def test_plot_keeps_a_run_that_is_named_like_a_group():
    def run(seed, **flags):
        return [{"seed": seed, "world_size": 4, "run": {"optimizer": "sppdm", **flags}}]

    runs = {"first": run(1), "second": run(2), "sppdm": run(1, link_failure="0.2")}
    assert sorted(map(len, plot.group_by_settings(runs).values())) == [1, 2]


def test_a_random_graph_follows_the_seed_and_is_described(capsys):
    def description(seed):
        last(mnist, f"--simulate 6 --hidden 4 --steps 1 --topology erdos-renyi:0.4 --seed {seed}")
        return re.search("the graph has .*degree .* spectral gap .*", capsys.readouterr().out)[0]

    assert description(0) == description(0) != description(1)


def test_weighing_by_size_gives_the_loss_of_the_pooled_data():
    flags = "--hidden 8 --optimizer ddp --lr 0 --steps 1 --stationarity --partition dirichlet"
    pooled = last(mnist, flags)["stationarity"]
    weighted = last(mnist, f"{flags} --simulate 3 --weight-by-size")
    plain = last(mnist, f"{flags} --simulate 3")
    assert weighted["stationarity"] == pytest.approx(pooled, rel=1e-3)
    assert plain["stationarity"] != pytest.approx(pooled, rel=1e-2)
    assert weighted["loss"] != plain["loss"]


def test_the_manuals_commands_lead_to_a_picture_of_three_methods_and_three_seeds(tmp_path):
    page = (ROOT / "docs/research.md").read_text()
    Path("my_method.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    # The shell expands the commands, and they then run in this process, on tiny data.
    script = 'python() { echo "$@"; }\n' + re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1]
    *training, plotting = (
        line.split() for line in run(["sh", "-c", script], tmp_path).stdout.splitlines()
    )
    assert len(training) == 9
    for _, module, *flags in training:
        assert module == mnist.__name__
        mnist.main([*flags, "--hidden=8", "--steps=4", "--eval-every=2"])
    files = sorted(map(str, Path().glob(plotting[2])))
    plot.main([*files, *plotting[3:]])
    assert Image.open("comparison.png").width > 300
    groups = plot.group_by_settings({name: plot.read_metrics(Path(name)) for name in files})
    assert {label: len(runs) for label, runs in groups.items()} == dict.fromkeys(
        ["QuasiGlobalMomentum", "sppdm", "dsgd"], 3
    )


def test_the_table_has_the_mean_and_range_of_each_group(capsys):
    losses = {}
    for lr, seed in [(0.01, 0), (0.01, 1), (0.02, 0), (0.02, 1)]:
        losses[lr, seed] = last(mnist, f"{SMALL} --steps 2 --lr {lr} --seed {seed}")["loss"]
        Path("out.jsonl").rename(f"{lr}-{seed}.jsonl")
    files = sorted(map(str, Path().glob("*.jsonl")))
    plot.main([*files, "--metric", "loss", "--against", "bytes", "seconds"])
    (row,) = (
        line for line in capsys.readouterr().out.splitlines() if line.startswith("sppdm --lr 0.02")
    )
    low, high = sorted([losses[0.02, 0], losses[0.02, 1]])
    assert f"{(low + high) / 2:.4g} ({low:.4g} to {high:.4g})" in row
    assert "no file has the metric los;" in complaint(plot, f"{files[0]} --metric los", capsys)
