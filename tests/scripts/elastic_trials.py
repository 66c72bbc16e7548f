"""Disturbs the ``mnist`` recipe under real elastic agents, and prints how each run ended.

python tests/scripts/elastic_trials.py DATA [TRIAL ...]
"""

import json
import os
import random
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.elastic import Cluster
from support.launch import ROOT

FLAGS = "--optimizer pairwise-sgd --hidden 128 --batch-size 128 --epochs 5 --lr 0.1"
FLAGS += " --checkpoint-dir {disk} --checkpoint-every 50"
UNSAVED = [f"unsaved-{number}" for number in range(10)]
TRIALS = ["undisturbed", "worker", "node", "rank-0-node", "added", *map(str, range(10)), *UNSAVED]


def trial(name, data, directory):
    """A trial that is named by a number kills a random worker or node at a random time."""
    chance, nodes = random.Random(name), set("ab" if name == "added" else "abc")
    kind = chance.choice(["worker", "node"]) if name.isdigit() else name
    arguments = [ROOT / "recipes/mnist.py", "--data", data, *FLAGS.split()]
    with Cluster(directory, *arguments) as cluster:

        def saved():
            return min(max(cluster.saves(node), default=[-1])[0] for node in nodes)

        for node in nodes:
            cluster.start(node, grace=6)
        step = chance.randrange(0, 600, 50) if name.isdigit() else 50 if name == "added" else 300
        cluster.wait_for(lambda: saved() >= step)
        time.sleep(chance.random())
        by_rank = sorted(nodes, key=lambda node: cluster.saves(node)[-1][1])
        victim = chance.choice(by_rank) if name.isdigit() else by_rank[-(kind != "rank-0-node")]
        last_save = saved()
        if kind == "worker":
            os.kill(*cluster.workers(victim), signal.SIGKILL)
        elif kind == "added":
            cluster.start("c")
            nodes.add("c")
        elif kind != "undisturbed":
            cluster.kill_node(victim)
            nodes.remove(victim)
        cluster.finish(*nodes)
        resumed = re.findall(r"resumed from step (\d+)", cluster.logs())
    lines = (directory / "runs/mnist-pairwise-sgd.jsonl").read_text().splitlines()
    records = list(map(json.loads, lines))
    assert [record["epoch"] for record in records] == [1, 2, 3, 4, 5]
    print(
        f"{name} ({kind}, rank {by_rank.index(victim)}): saved at {last_save}, resumed from "
        f"{resumed or 0}; {records[-1]['world_size']} ranks end at step {records[-1]['step']} with "
        f"{records[-1]['accuracy']:.2%}, the worst with {records[-1]['worst_accuracy']:.2%}",
        flush=True,
    )


def unsaved_trial(name, data, directory):
    """Kills a node before the first periodic save, and counts the steps that are taken again."""
    chance, metrics = random.Random(name), directory / "runs/mnist-pairwise-sgd.jsonl"
    flags = "--optimizer pairwise-sgd --hidden 32 --steps 99999 --eval-every 5 --eval-samples 10"
    flags += " --checkpoint-dir {disk} --checkpoint-every 99999"
    with Cluster(directory, ROOT / "recipes/mnist.py", "--data", data, *flags.split()) as cluster:

        def reached():
            return 5 * metrics.read_text().count("\n") if metrics.exists() else 0

        for node in "abc":
            cluster.start(node, grace=4)
        target = chance.randrange(40, 120)
        cluster.wait_for(lambda: reached() >= target)
        time.sleep(chance.random() / 10)
        cluster.kill_node(victim := chance.choice("abc"))
        killed_before = reached() + 5
        cluster.wait_for(lambda: "resumed from step" in cluster.logs())
        resumed = int(re.search(r"resumed from step (\d+)", cluster.logs())[1])
        rank = cluster.saves(victim)[0][1]
    print(
        f"{name} (rank {rank}): killed by step {killed_before}, resumed from {resumed}", flush=True
    )


if __name__ == "__main__":
    for name in sys.argv[2:] or TRIALS:
        with tempfile.TemporaryDirectory() as directory:
            (unsaved_trial if name in UNSAVED else trial)(
                name, Path(sys.argv[1]).resolve(), Path(directory)
            )
