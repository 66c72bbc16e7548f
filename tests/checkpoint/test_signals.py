"""``save_on_failure`` with SIGTERM at many points, and with a peer that is lost elsewhere."""

import contextlib
import multiprocessing
import os
import random
import signal
import socket
import sys
import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
from support.launch import outcomes, processes
from support.table import TABLE, Net, loss_of, train, weights

import torch_pdopt as pdopt
from torch_pdopt.checkpoint import _signals

pytestmark = pytest.mark.slow


def signal_after(calls):
    """SIGTERM at that many function calls from now, whichever function that is."""

    def count(*_):
        nonlocal calls
        if (calls := calls - 1) == 0:
            signal.raise_signal(signal.SIGTERM)

    sys.setprofile(count)


def stubborn_loop(directory, model, optimizer, place):
    """It steps, evaluates and saves, and passes over every ``Exception``."""

    def evaluate():
        with optimizer.averaged(), torch.no_grad():
            loss_of(model, 0)

    step = partial(train, model, optimizer, 0, 1)
    save = partial(pdopt.save_checkpoint, directory, model, optimizer)
    for number, action in enumerate([step, step, evaluate, step, save, step, step, step] * 2):
        if number == place[0]:
            signal_after(place[1])
        with contextlib.suppress(Exception):
            action()


def stop_at_many_points(name, root, rank):
    def build():
        model = Net()
        return model, TABLE[name](model.parameters(), model=model)

    model, optimizer = build()
    by_step = [weights(model)]
    for _ in range(6):
        train(model, optimizer, 0, 1)
        by_step.append(weights(model))
    chance, stopped_at = random.Random(0), set()
    longest = {1: 1500, 2: 1500, 4: 15_000}  # About the calls of a step, an evaluation and a save.
    places = [(at, chance.randrange(1, calls)) for at, calls in longest.items() for _ in range(6)]
    for trial, place in enumerate(places):
        directory, (model, optimizer) = root / str(trial), build()
        with pytest.raises(pdopt.PeerError, match="SIGTERM"):  # noqa: SIM117
            with pdopt.save_on_failure(directory, model, optimizer):
                stubborn_loop(directory, model, optimizer, place)
        sys.setprofile(None)
        steps = optimizer._steps
        assert not list(directory.glob("*.partial"))
        pdopt.load_checkpoint(directory, *(resumed := build()))
        assert resumed[1]._steps == steps
        torch.testing.assert_close(weights(resumed[0]), by_step[steps], atol=1e-6, rtol=0)
        stopped_at.add(steps)
    return stopped_at


@pytest.mark.parametrize("name", ["PairwiseAdamW", "SPPDM"])
def test_no_step_is_lost_wherever_the_signal_lands(name, tmp_path):
    (stopped_at,) = processes(partial(stop_at_many_points, name, tmp_path), 1)
    assert len(stopped_at) > 1


def guarded(directory, body, rank):
    os.environ["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"] = "3"
    model = Net()
    optimizer = TABLE["PairwiseAdamW-all-delayed"](model.parameters(), timeout=60)
    with pdopt.save_on_failure(directory, model, optimizer, lambda: {"note": 7}):
        train(model, optimizer, rank, 3)
        optimizer.synchronize()
        dist.barrier()
        body(directory, rank, partial(train, model, optimizer, rank))


def assert_rank_0_saved(directory, step=3):
    (path,) = directory.glob("step-*-rank-0-*")
    assert int(path.name.split("-")[1]) == step
    assert torch.load(path)["extra"] == {"note": 7}


def sleeps(directory, rank, train):
    signal.raise_signal(signal.SIGTERM)
    with contextlib.suppress(Exception):
        time.sleep(60)


def waits_for_a_stalled_peer(directory, rank, train):
    if rank:
        time.sleep(60)
    signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
    signal.setitimer(signal.ITIMER_REAL, 1)
    train(9)


def loses_its_workers(directory, rank, train):
    multiprocessing.set_start_method("fork", force=True)
    batches = iter(torch.utils.data.DataLoader(range(99), num_workers=2))
    next(batches), next(batches)
    signal.raise_signal(signal.SIGTERM)
    for worker in batches._workers:
        os.kill(worker.pid, signal.SIGKILL)
    list(batches)


@pytest.mark.parametrize(
    ("body", "step"), [(sleeps, 3), (waits_for_a_stalled_peer, 4), (loses_its_workers, 3)]
)
def test_a_rank_that_comes_to_no_step_saves_too(body, step, tmp_path):
    error, _ = outcomes(partial(guarded, tmp_path, body), 2, ignore=[1], patience=30)
    assert isinstance(error, pdopt.PeerError)
    assert_rank_0_saved(tmp_path, step)


def is_blocked_in_a_collective(directory, rank, train):
    if rank == 0:
        signal.raise_signal(signal.SIGTERM)
    else:
        while not list(directory.glob("step-*.pt")):
            time.sleep(0.05)
    dist.barrier()


def test_a_rank_that_runs_no_handler_is_saved_by_another_thread(tmp_path):
    outcomes(partial(guarded, tmp_path, is_blocked_in_a_collective), 2, patience=30)
    assert_rank_0_saved(tmp_path)


def loses_a_peer_in_its_own_collective(directory, rank, train):
    if rank:
        os._exit(0)
    dist.all_reduce(torch.zeros(1))


def test_a_peer_that_is_lost_in_the_users_collective_leads_to_a_save(tmp_path):
    error, _ = outcomes(partial(guarded, tmp_path, loses_a_peer_in_its_own_collective), 2)
    assert isinstance(error, RuntimeError)
    assert_rank_0_saved(tmp_path)


def ends_a_child(directory, rank, train):
    (child := multiprocessing.get_context("fork").Process(target=time.sleep, args=[60])).start()
    time.sleep(0.2)
    child.terminate()
    child.join(10)
    assert child.exitcode == -signal.SIGTERM
    time.sleep(0.7)
    train(1)


def test_ending_a_forked_child_does_not_stop_the_run(tmp_path):
    processes(partial(guarded, tmp_path, ends_a_child), 1)
    assert not list(tmp_path.iterdir())


def with_a_handler_of_its_own(directory, rank):
    files_at_call = []
    signal.signal(signal.SIGTERM, lambda *_: files_at_call.append(len([*directory.iterdir()])))
    socket.setdefaulttimeout(0.05)

    def sleeps_later(directory, rank, train):
        time.sleep(0.2)
        sleeps(directory, rank, train)

    with pytest.raises(pdopt.PeerError, match="SIGTERM"):
        guarded(directory, sleeps_later, rank)
    return files_at_call


def test_the_users_handler_runs_once_after_the_save_whatever_the_sockets_timeout(tmp_path):
    assert outcomes(partial(with_a_handler_of_its_own, tmp_path), 1, patience=30) == [[1]]


@pytest.mark.parametrize(("timeout", "grace"), [("240", 30), ("12", 12)])
def test_a_long_shutdown_timeout_does_not_outlast_torchruns_wait(timeout, grace, monkeypatch):
    monkeypatch.setenv("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", timeout)
    assert _signals._grace_period() == grace


def asks_every_five_steps(directory, number, rescues, rank):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model = Net()
    optimizer = TABLE["SPPDM"](model.parameters())
    guard = pdopt.save_on_failure(directory, model, optimizer) if rescues else pdopt.StopRequest()
    with guard as stop:
        for step in range(20):
            if step % 5 == 0 and (agreed := stop.agreed()):
                pdopt.save_checkpoint(directory, model, optimizer)
                return step, agreed
            train(model, optimizer, rank, 1)
            if (rank, step) == (1, 6):
                signal.raise_signal(number)
    return None


@pytest.mark.parametrize(("number", "rescues"), [(signal.SIGTERM, True), (signal.SIGINT, False)])
def test_a_signal_to_one_rank_stops_all_after_the_same_step(number, rescues, tmp_path):
    stops = processes(partial(asks_every_five_steps, tmp_path, number, rescues), 3)
    assert stops == [(10, number)] * 3
    assert [torch.load(path).get("rescue") for path in tmp_path.iterdir()] == [None] * 3


def asks_a_silent_peer(directory, rank):
    os.environ["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"] = "3"
    model = Net()
    optimizer = TABLE["SPPDM"](model.parameters())
    with pdopt.save_on_failure(directory, model, optimizer, lambda: {"note": 7}) as stop:
        stop.agreed()
        train(model, optimizer, rank, 3)
        time.sleep(60) if rank else signal.raise_signal(signal.SIGTERM)
        stop.agreed()


def test_a_rank_that_finds_no_agreement_saves_by_itself(tmp_path):
    error, _ = outcomes(partial(asks_a_silent_peer, tmp_path), 2, ignore=[1], patience=30)
    assert "did not agree on a last step in 1 s" in str(error)
    assert_rank_0_saved(tmp_path)


def presses_ctrl_c(rank):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pdopt.StopRequest() as stop:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert not stop.agreed()
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_acts_at_once_before_the_first_question_and_the_second_time():
    assert processes(presses_ctrl_c, 1) == [True]
