"""No pair of options is silently wrong. ``support.pairs`` has the whole sweep."""

import inspect
import random

import pytest
from support import pairs
from support.options import FIXED, METHODS

import torch_pdopt as pdopt
from torch_pdopt._core.checks import keywords

ONCE_WRONG = [
    ("PairwiseSGD", "links", "delay"),
    ("PairwiseSGD", "prox of one's own", "interval"),
    ("CompressedPD", "deflation", "weight_decay"),
    ("NESTTG", "prox", "resuming on other ranks"),
    ("NESTTE", "sync_init", "pick"),
    ("ScalarZONE", "sync_init", "freezing"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ONCE_WRONG + random.Random(0).sample(pairs.PAIRS, 20), ids=", ".join
)
def test_a_pair_works_or_is_named(case):
    assert pairs.outcome(case) in pairs.PASSING


@pytest.mark.parametrize("name", METHODS)
def test_the_table_has_every_keyword(name):
    method = METHODS[name]
    named = inspect.signature(method.kind).parameters.values()
    taken = {each.name for each in named if each.kind is not each.VAR_KEYWORD}
    taken |= keywords.accepted_by(method.kind) - {"form"} | {"prox", "sync_init"}
    assert taken <= FIXED.union(*method.options.values())


def test_the_table_has_every_optimizer_that_minimises_a_sum_of_losses():
    public = [*vars(pdopt).values(), *vars(pdopt.baselines).values()]
    optimizers = {each for each in public if isinstance(each, type) and hasattr(each, "averaged")}
    others = {pdopt.GraphOptimizer, pdopt.ConstrainedPDA, pdopt.DictionaryPDA}
    assert optimizers - others == {method.kind for method in METHODS.values()}
