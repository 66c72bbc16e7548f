"""Takes the options of ``support.options`` in pairs, on a small convex problem with unequal data.

A pair must be refused or warned of by name. Or else it must reach the known optimum, never throw a
weight, resume exactly, and export a model close to the ranks' own. As a script, it tries them all::

    cd tests && python -m support.pairs [PATTERN]
"""

import itertools
import multiprocessing
import re
import sys
import tempfile
import warnings
from functools import partial

import torch
from torch import nn

import torch_pdopt as pdopt
from support.options import AT_THE_OPTIMUM, METHODS, ByRanks

RANKS, OTHER_RANKS = 3, 2
SIZES = 32, 3  # a matrix with two rows, and a vector
TOLERANCE, MOST_STEPS = 0.05, 1500
FREEZE, ADD, THAW, SAVE, COMPARE = 4, 5, 8, 9, 13
"""The steps after which these things happen."""
_LONGEST_MOVE = 2  # No weight starts further than 1 from the optimum.

_generator = torch.Generator().manual_seed(0)
_draws = torch.rand(4, RANKS, sum(SIZES), generator=_generator, dtype=torch.float64)
CURVATURES = 0.5 + _draws[0]
# A pretrained model's weights are far larger than its steps. The concave penalty acts on the 0.1.
OPTIMUM = torch.tensor([1000, 0, -700, 0.5, 0.1, 0, -1], dtype=torch.float64).repeat(5)
# These lie between two levels of four bits, where ranks that lack a reference would round apart.
OPTIMUM[2::7] = -4.5 * 1000 / 7 + torch.linspace(-0.4, 0.4, 5)
START = OPTIMUM + 2 * _draws[1, 0] - 1

PAIRS = [
    (name, *pair)
    for name, method in METHODS.items()
    for pair in itertools.combinations(method.options, 2)
    if len({option.split()[0] for option in pair}) == 2
]


class Trial:
    """One rank's run."""

    def __init__(self, name, pair, rank):
        self.method, self.pair, self.rank = METHODS[name], pair, rank
        self.ranks = pdopt.agents.world_size()
        self.keywords = dict(self.method.base)
        for option in pair:
            self.keywords |= self.method.options[option]
        for key, value in self.keywords.items():
            self.keywords[key] = value.of(self.ranks) if isinstance(value, ByRanks) else value
        if self.keywords.get("g0") is AT_THE_OPTIMUM:
            self.keywords["g0"] = self._pull_to_the_optimum
        start = START + ("sync_init" in pair) * (_draws[2, rank] - 0.5) / 2
        matrix, vector = start.split(SIZES)
        self.model = nn.ParameterList([matrix.view(2, -1).clone(), vector.clone()])
        self.slope = self._slope_at_the_optimum()
        self.steps = 0

    def _slope_at_the_optimum(self):
        """The ranks' mean cancels the regularisers, so that the optimum is always the same."""
        skews = 2 * _draws[3, : self.ranks]
        skew = (skews - skews.mean(0))[self.rank]
        if "consensus" in self.pair:
            skew[SIZES[0] :] = 0
        prox = self.keywords.get("prox") or (lambda values, step: values)
        subgradient = (OPTIMUM - prox(OPTIMUM, 1e-6)) / 1e-6
        decay = 0 if "betas" in self.keywords else self.keywords.get("weight_decay", 0)
        return skew - subgradient - decay * OPTIMUM

    def build(self, with_vector=True):
        groups = [{"params": [self.model[0]]}, self._group_of_vector()][: 1 + with_vector]
        self.optimizer = self.method.kind(groups, model=self.model, timeout=60, **self.keywords)
        self.rates = [group.get("lr") for group in self.optimizer.param_groups[:1]] * 2

    def _pull_to_the_optimum(self):
        return (torch.cat([param.flatten() for param in self.model]) - OPTIMUM).square().sum() / 20

    def _group_of_vector(self):
        return {"params": [self.model[1]], "consensus": "consensus" not in self.pair}

    def _loss(self, stacks=None):
        parts = [(stacks or {}).get(param, param[None]).flatten(1) for param in self.model]
        offsets = [part - best for part, best in zip(parts, OPTIMUM.split(SIZES), strict=True)]
        terms = zip(
            offsets, CURVATURES[self.rank].split(SIZES), self.slope.split(SIZES), strict=True
        )
        losses = sum((x * (curvature * x / 2 + slope)).sum(1) for x, curvature, slope in terms)
        # ZONES minimises the sum of the ranks' losses.
        factor = 1 / self.ranks if self.method.kind is pdopt.ZONES else 1
        losses = losses * (-factor if "maximize" in self.pair else factor)
        return losses if stacks else losses[0]

    def _closure(self, stacks=None):
        loss = self._loss(stacks)
        if torch.is_grad_enabled():
            self.optimizer.zero_grad()
            loss.backward()
        return loss

    def weights(self):
        return torch.cat([param.detach().flatten() for param in self.model])

    def step(self):
        if self.method.decays:
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=False):
                group["lr"] = rate / (1 + self.steps / 40)
        before = self.weights()
        if "step_in_backward" in self.pair:
            self._closure()
        self.optimizer.step(None if "step_in_backward" in self.pair else self._closure)
        self.steps += 1
        move = (self.weights() - before).abs().max()
        assert move < _LONGEST_MOVE, f"step {self.steps} moved a weight by {move:.3g}"

    def run_until(self, step):
        while self.steps < step:
            self.step()
            if "freezing" in self.pair and self.steps in (FREEZE, THAW):
                self.model[0 if "adding a group" not in self.pair else 1].requires_grad_(
                    self.steps == THAW
                )
            if "adding a group" in self.pair and self.steps == ADD:
                self.optimizer.add_param_group(self._group_of_vector())

    def check_export(self):
        self.optimizer.eval()
        held = torch.stack(pdopt.agents.gather(self.weights()))[:, : SIZES[0]]
        self.optimizer.train()
        with self.optimizer.averaged():
            exported = self.weights()[: SIZES[0]]
        mean = held.mean(0)
        distance, spread = (exported - mean).norm(), (held - mean).norm(dim=1).max()
        assert distance <= 2 * spread + 1e-9, f"the export is {distance:.3g} from the mean"

    def converge(self):
        while True:
            self.run_until(self.steps + 10)
            error = max(pdopt.agents.gather(float((self.weights() - OPTIMUM).abs().max())))
            if error < TOLERANCE:
                return self.check_export()
            assert self.steps < MOST_STEPS, f"it ends {error:.3g} from the optimum"


def _first_run(name, pair, directory, rank):
    trial = Trial(name, pair, rank)
    trial.build(with_vector="adding a group" not in pair)
    trial.run_until(SAVE)
    pdopt.save_checkpoint(directory, trial.model, trial.optimizer)
    trial.run_until(COMPARE)
    weights = trial.weights()
    trial.check_export()
    if "resuming on other ranks" not in pair:
        trial.converge()
    return weights


def _resumed_run(name, pair, directory, rank):
    trial = Trial(name, pair, rank)
    trial.build()
    pdopt.load_checkpoint(directory, trial.model, trial.optimizer)
    trial.steps = SAVE
    trial.run_until(COMPARE)
    if trial.ranks != RANKS:
        trial.converge()
    return trial.weights()


def _run(name, pair, warned):
    pdopt.simulate(lambda rank: Trial(name, pair, rank).build(), RANKS)
    if warned:
        return
    with tempfile.TemporaryDirectory() as directory:
        straight = pdopt.simulate(partial(_first_run, name, pair, directory), RANKS)
        resume = partial(pdopt.simulate, partial(_resumed_run, name, pair, directory))
        assert all(map(torch.equal, resume(RANKS), straight)), "it resumes otherwise"
        if "resuming on other ranks" in pair:
            resume(OTHER_RANKS)


def outcome(case):
    """``"works"``, ``"refused"``, ``"warned"``, or else what is wrong."""
    name, *pair = case
    keywords = [keyword for option in pair for keyword in METHODS[name].options[option] or [option]]
    names = rf"\b({'|'.join(keywords)})\b"
    # Nothing is compiled but the native kernel, although the code takes the path that would be.
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.filterwarnings("always", f"(?s)(?!cannot resume).*{names}")
        try:
            with torch.compiler.set_stance("force_eager"):
                _run(name, pair, caught)
        except Exception as error:
            is_refusal = isinstance(error, ValueError | TypeError) and re.search(names, str(error))
            return "refused" if is_refusal else repr(error)
    return "warned" if caught else "works"


PASSING = ("works", "refused", "warned")

if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = [case for case in PAIRS if re.search("".join(sys.argv[1:]), ", ".join(case))]
    counts = dict.fromkeys([*PASSING, "failed"], 0)
    with multiprocessing.get_context("fork").Pool() as pool:
        for case, result in zip(cases, pool.imap(outcome, cases, chunksize=4), strict=True):
            counts[result if result in PASSING else "failed"] += 1
            if result not in PASSING:
                print(f"{', '.join(case)}: {result}", flush=True)
    print(len(cases), "pairs:", ", ".join(f"{count} {kind}" for kind, count in counts.items()))
    sys.exit(counts["failed"] > 0)
