"""Primal-dual optimizers that train over a graph of ranks, without all-reduce."""

from torch_pdopt import (
    agents,
    baselines,
    compress,
    data,
    ddp,
    estimators,
    metrics,
    prox,
    solvers,
    theory,
    topology,
)
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer
from torch_pdopt._output import RandomIterate
from torch_pdopt._transport import PeerError
from torch_pdopt._transport.in_process import simulate
from torch_pdopt._version import __version__ as __version__
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.checkpoint import (
    StopRequest,
    load_checkpoint,
    prune_checkpoints,
    save_checkpoint,
    save_on_failure,
)
from torch_pdopt.optimizers.compressed_pd import CompressedPD
from torch_pdopt.optimizers.constrained_pda import ConstrainedPDA
from torch_pdopt.optimizers.dictionary_pda import DictionaryPDA
from torch_pdopt.optimizers.nestt_e import NESTTE
from torch_pdopt.optimizers.nestt_g import NESTTG
from torch_pdopt.optimizers.pairwise_adamw import PairwiseAdamW
from torch_pdopt.optimizers.pairwise_sgd import PairwiseSGD
from torch_pdopt.optimizers.pd_adam import PDAdam
from torch_pdopt.optimizers.pprox_pda import PProxPDA
from torch_pdopt.optimizers.prox_gpda import ProxGPDA
from torch_pdopt.optimizers.prox_pda import ProxPDA
from torch_pdopt.optimizers.scalar_zone import ScalarZONE
from torch_pdopt.optimizers.sppdm import SPPDM
from torch_pdopt.optimizers.zone_m import ZONEM
from torch_pdopt.optimizers.zone_s import ZONES

__all__ = [
    "NESTTE",
    "NESTTG",
    "SPPDM",
    "ZONEM",
    "ZONES",
    "CompressedPD",
    "ConstrainedPDA",
    "DictionaryPDA",
    "GraphOptimizer",
    "PDAdam",
    "PProxPDA",
    "PairwiseAdamW",
    "PairwiseSGD",
    "PdoptWarning",
    "PeerError",
    "ProxGPDA",
    "ProxPDA",
    "RandomIterate",
    "ScalarZONE",
    "StopRequest",
    "agents",
    "baselines",
    "compress",
    "data",
    "ddp",
    "estimators",
    "load_checkpoint",
    "metrics",
    "prox",
    "prune_checkpoints",
    "save_checkpoint",
    "save_on_failure",
    "simulate",
    "solvers",
    "theory",
    "topology",
]
