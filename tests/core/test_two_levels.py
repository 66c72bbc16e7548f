"""FSDP2 or DDP inside a node and one of our optimizers between nodes, on four gloo ranks."""

import shutil
from functools import partial

import pytest
import torch
import torch.distributed as dist
from support.launch import processes
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict
from torch.distributed.device_mesh import init_device_mesh

import torch_pdopt as pdopt

pytestmark = pytest.mark.slow

METHODS = {
    "sgd": partial(
        pdopt.PairwiseSGD, lr=0.05, momentum=0.9, weight_decay=0.01, compressor=None, interval=5
    ),
    "adamw": partial(pdopt.PairwiseAdamW, lr=0.01, compressor=None),
    "4 bits": partial(pdopt.PairwiseAdamW, lr=0.01, interval=2, delay=2),
    "sppdm": partial(pdopt.SPPDM, lr=0.02, weight_decay=0.01, prox=pdopt.prox.L1(0.01)),
    "rounds": partial(pdopt.SPPDM, lr=0.02, rounds="auto", centering=0.5),
    "compressed": partial(pdopt.CompressedPD, lr=0.02),
    "rounds of 4 bits": partial(
        pdopt.ProxGPDA, lr=0.05, rounds=2, deflation=2, compressor=pdopt.compress.Quantize(4)
    ),
}


def network(seed=0):
    """Seventeen rows do not divide evenly, and the last layer leaves one shard empty."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(16, 17), nn.Tanh(), nn.Linear(17, 1))


def batch(node):
    inputs = torch.randn(8, 16, generator=torch.Generator().manual_seed(node)) + node
    return inputs, inputs[:, :1].sin()


def train(model, optimizer, node, rows, steps=6):
    inputs, targets = (tensor[rows] for tensor in batch(node))
    for _ in range(steps):
        optimizer.zero_grad()
        (model(inputs) - targets).square().mean().backward()
        optimizer.step()


@torch.no_grad()
def observe(model, optimizer):
    """What the node's model and the mean model compute, and their disagreement."""
    own = model(batch(5)[0])
    optimizer.eval()
    iterate = model(batch(5)[0])
    optimizer.train()
    assert torch.equal(model(batch(5)[0]), own)
    with optimizer.averaged(model, plain=True):
        mean = model(batch(5)[0])
    assert torch.equal(model(batch(5)[0]), own)
    return own, iterate, mean, optimizer.consensus_error()


def unsharded(method, node):
    model = network()
    optimizer = METHODS[method](model.parameters())
    train(model, optimizer, node, slice(None), steps=12)
    return [param.detach() for param in model.parameters()], observe(model, optimizer)


def wrap(inside, mesh, seed=0):
    from torch.distributed.fsdp import fully_shard

    model = network(seed)
    if inside == "ddp":
        return nn.parallel.DistributedDataParallel(model, process_group=mesh.get_group("node"))
    fully_shard(model[0], mesh=mesh["node"])
    return fully_shard(model, mesh=mesh["node"])


def whole(model):
    return [
        (p.full_tensor() if hasattr(p, "full_tensor") else p).detach().clone()
        for p in model.parameters()
    ]


def two_levels(directory, rank):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("nodes", "node"))
    node, rows, results = rank // 2, slice(rank % 2, None, 2), {}
    for inside in ("fsdp", "ddp"):
        for method in METHODS if inside == "fsdp" else ("adamw", "4 bits", "rounds"):
            factory = METHODS[method]
            disks = [directory / inside / method / str(each) for each in range(2)]

            def build(seed):
                model = wrap(inside, mesh, seed)  # noqa: B023
                return model, factory(model.parameters(), process_group=mesh["nodes"])  # noqa: B023

            model, optimizer = build(0)
            train(model, optimizer, node, rows)
            pdopt.save_checkpoint(disks[node], model, optimizer)
            saved = whole(model)
            train(model, optimizer, node, rows)
            results[inside, method] = whole(model), observe(model, optimizer)

            if inside == "fsdp" and "4 bits" not in method:  # It waits for the empty shard too.
                model.reshard()
                full = StateDictOptions(full_state_dict=True)
                entry = get_optimizer_state_dict(model, optimizer, options=full)["state"][
                    "2.weight"
                ]
                assert entry["dual"].shape == (1, 17)

            model, optimizer = build(1)
            pdopt.load_checkpoint(disks[1 - node], model, optimizer)  # the nodes have swapped
            train(model, optimizer, node, rows)
            torch.testing.assert_close(whole(model), results[inside, method][0], atol=0, rtol=0)

            if rank == 0:  # without one of its parts, the rest of node 0's model is of no use
                shutil.rmtree(disks[0] / "slot-1-of-2")
            dist.barrier()
            with pytest.warns(UserWarning, match="1 of the 2 ranks"):
                pdopt.load_checkpoint(disks[node], model, optimizer)
            torch.testing.assert_close(whole(model), pdopt.agents.gather(saved)[2], atol=0, rtol=0)
    refusals(directory / "fsdp/sgd/1", mesh)
    return results


def refusals(disk, mesh):
    params = list(wrap("fsdp", mesh).parameters())
    for cause, build in {
        "mesh dimension that runs between": lambda: pdopt.PairwiseSGD(params),
        "one dimension of the mesh": lambda: pdopt.PairwiseSGD(params, process_group=mesh),
        "need SPPDM": lambda: pdopt.ZONEM(params, 0.1, process_group=mesh["nodes"]),
        "prox must act on each element": lambda: pdopt.PairwiseSGD(
            params, process_group=mesh.get_group("nodes"), prox=pdopt.prox.L2Ball(1)
        ),
    }.items():
        with pytest.raises(ValueError, match=cause):
            build()
    other = init_device_mesh("cpu", (1, 4), mesh_dim_names=("nodes", "node"))
    model = wrap("fsdp", other)
    optimizer = METHODS["sgd"](model.parameters(), process_group=other["nodes"])
    with pytest.raises(ValueError, match="another number of ranks in each node"):
        pdopt.load_checkpoint(disk, model, optimizer)


def test_two_nodes_of_two_match_two_agents_and_resume_exactly(tmp_path):
    results = processes(partial(two_levels, tmp_path), 4)
    for method in ("sgd", "adamw", "sppdm", "rounds", "compressed"):
        expected = pdopt.simulate(partial(unsharded, method), 2)
        for rank, result in enumerate(results):
            for inside in ("fsdp", "ddp") if method in ("adamw", "rounds") else ("fsdp",):
                # Each shard measures AdamW's share of signal by itself.
                atol = 1e-3 if (inside, method) == ("fsdp", "adamw") else 1e-6
                torch.testing.assert_close(
                    result[inside, method], expected[rank // 2], atol=atol, rtol=0
                )
