"""The flags of every row in the manual's tables of accuracy."""

from typing import Any

from harness.table import Table

_CIFAR, _MNIST, _LANGUAGE = (
    f"-m torch_pdopt.recipes.{name}" for name in ("cifar", "mnist", "language")
)
_ACCURACY: dict[str, Any] = {
    "columns": {"Worst rank, %": ""},
    "score": "worst_accuracy",
    "digits": 1,
}
_LOSS = "worst_test_loss"
_PAPERS = {
    "`SPPDM`": "--optimizer sppdm --tuned",
    "`CompressedPD`": "--optimizer compressed-pd --tuned",
    "`ProxGPDA`": "--optimizer prox-gpda --tuned",
}
_ONE_AVERAGE = {
    "`SPPDM`": "--optimizer sppdm --tuned --no-overlap",
    "`CompressedPD`": "--optimizer compressed-pd --tuned --mixing 1.3",
    "`ProxGPDA`": "--optimizer prox-gpda --tuned --no-overlap",
}
_QUASI_GLOBAL = "--optimizer torch_pdopt.recipes.quasi_global:QuasiGlobalMomentum"
_TEN_RANKS = "--simulate 10 --steps 600 --eval-every 50 --eval-samples 1000"
_FOUR_BITS = "--compressor quantize:4"
_TEXT = "--simulate 8 --steps 600 --eval-every 600 --lr 0.006"
_LLAMA = f"{_TEXT} --model llama --compile-model"
_ADAMW = {"All-reduce AdamW": "--optimizer ddp-adamw"}
_FULL_SIZE = "--simulate 8 --epochs 10 --eval-samples 1000"
_SMALL = "--model small --norm group --image-size 16"
_FOUR_RANKS = f"{_SMALL} --simulate 4 --batch-size 64 --epochs 4 --eval-every 9999"
_SHORT = "--simulate 8 --image-size 16 --epochs 2 --warmup-epochs 0.2 --eval-every 9999"
_ONLY_A_RATE = "--optimizer sppdm --lr 0.2"
_DEFLATED = "--centering 0.98 --deflation 16"
_SHAPED = f"{_DEFLATED} --bias-lr-factor 0.2"
_SLOW_BIASES = "--bias-lr-factor 0.05"
_PLAIN = "--optimizer ddp --lr 0.2"
_WITH_ALL = f"--optimizer pairwise-sgd --topology all {_SHAPED}"
_RATES_TRIED = {
    "--optimizer ddp": (0.05, 0.1, 0.2, 0.4, 0.8),
    "--optimizer powersgd": (0.05, 0.1, 0.2),
    f"--optimizer ddp {_SHAPED}": (0.2, 0.4, 0.8, 1.6),
    f"--optimizer powersgd {_SHAPED}": (0.2, 0.4, 0.8, 1.6),
    _WITH_ALL: (0.2, 0.4, 0.8, 1.6, 3.2),
    f"--optimizer ddp {_SHAPED} {_SLOW_BIASES}": (0.8,),
    _ONE_AVERAGE["`SPPDM`"]: (0.2, 0.4, 0.8, 1.6),
    f"{_ONE_AVERAGE['`SPPDM`']} --topology complete": (0.4, 0.8, 1.6),
    f"{_ONE_AVERAGE['`SPPDM`']} {_FOUR_BITS}": (0.2, 0.4, 0.8),
    _ONE_AVERAGE["`CompressedPD`"]: (0.1, 0.2, 0.4, 0.8),
    _ONE_AVERAGE["`ProxGPDA`"]: (1.5, 3, 6, 12),
    f"{_ONE_AVERAGE['`ProxGPDA`']} {_FOUR_BITS}": (1.5, 3, 6, 12),
}


def _rates(flags: str, lrs: tuple[float, ...], bias_lr: float = 0.04) -> list[str]:
    """The biases' own rate stays the same while that of the weights varies."""
    return [f"{flags} {_DEFLATED} --lr {lr} --bias-lr-factor {bias_lr / lr:.3g}" for lr in lrs]


_TRIED_ON_A_RESNET = [
    *(f"--optimizer ddp --lr {lr}" for lr in (0.1, 0.2, 0.4)),
    *_rates("--optimizer ddp", (0.4, 0.8, 1.6)),
    *_rates("--optimizer prox-gpda --no-overlap --dual 0.005", (0.75, 1.5, 3), bias_lr=0.3),
    *(f"{_QUASI_GLOBAL} --lr {lr}" for lr in (0.1, 0.2, 0.4)),
    *_rates("--optimizer pairwise-sgd --topology all --dual 0.05", (0.8, 1.6, 3.2)),
]
_OWN_TEXTS = (  # from Debian 12's fortunes, fortunes-de, perl-doc and libc6-dev
    "/usr/share/games/fortunes/cookie /usr/share/games/fortunes/de/witze "
    "/usr/share/perl/5.36/pod/perlguts.pod /usr/include/elf.h"
)
_FINE_TUNE = f"--pretrained distilbert/distilgpt2 --data {_OWN_TEXTS} --partition source"
_LONG = "--task sub-words --steps 1000"
_SIGNS = "--compressor sign --delay 1"
_BUDGETS_TRIED = [
    f"--method all {_SIGNS} --interval 6 --moment-interval 45",
    f"--method ring {_SIGNS} --interval 4 --moment-interval 30",
    "--method all --interval 20 --moment-interval 30 --delay 1",
    "--method diloco --interval 50",
    "--method diloco --interval 50 --outer-lr 1 --outer-momentum 0.5",
    "--method diloco --interval 50 --outer-lr 0.7 --outer-momentum 0.7",
]

TABLES = {
    "rounds": Table(
        _CIFAR,
        _SHORT,
        {
            "DDP": _PLAIN,
            "`SPPDM`, the same rate": _ONLY_A_RATE,
            "DDP, tuned": "--optimizer ddp --tuned",
            "`SPPDM`, the same settings": "--optimizer sppdm --tuned",
        },
        [1, 2],
        **_ACCURACY,
    ),
    "rounds-small": Table(
        _CIFAR,
        f"{_SMALL} --simulate 8 --epochs 4 --eval-every 9999",
        {
            "DDP, tuned": "--optimizer ddp --tuned",
            "`CompressedPD`": "--optimizer compressed-pd --tuned",
            "DDP without momentum": "--optimizer ddp --tuned --momentum 0 --lr 6 "
            "--bias-lr-factor 0.03",
            "`ProxGPDA`": "--optimizer prox-gpda --tuned",
            "DDP, 16 ranks, data alike": f"{_PLAIN} --simulate 16 --partition iid",
            "`SPPDM` on their ring": f"{_ONLY_A_RATE} --simulate 16 --partition iid",
            "DDP, 16 ranks, skewed": f"{_PLAIN} --simulate 16",
            "`SPPDM` on their torus": f"{_ONLY_A_RATE} --simulate 16 --topology torus",
        },
        [1, 2],
        **_ACCURACY,
    ),
    "resnet": Table(
        _CIFAR,
        _FULL_SIZE,
        {
            "DDP": _PLAIN,
            "`SPPDM`, the same rate": _ONLY_A_RATE,
            "`CompressedPD`, the same rate": "--optimizer compressed-pd --lr 0.2",
            "DDP, tuned": "--optimizer ddp --tuned",
            "`SPPDM`, the same settings": _PAPERS["`SPPDM`"],
            "`CompressedPD`, the same settings": _PAPERS["`CompressedPD`"],
            "DDP without momentum": "--optimizer ddp --tuned --momentum 0 --lr 1.5 "
            "--bias-lr-factor 0.2",
            "`ProxGPDA`, the same settings": _PAPERS["`ProxGPDA`"],
            "Quasi-global momentum": f"{_QUASI_GLOBAL} --tuned",
            '`PairwiseSGD`, `"all"`': "--optimizer pairwise-sgd --topology all --tuned",
            "DDP, data alike, BatchNorm": f"{_PLAIN} --partition iid",
            "`SPPDM`, the same data and rate": f"{_ONLY_A_RATE} --partition iid",
        },
        [1],
        **_ACCURACY,
        resumes=True,
    ),
    "resnet-half-rate": Table(
        _CIFAR,
        f"{_FULL_SIZE} --lr 0.1",
        {"DDP": "--optimizer ddp", "`SPPDM`": "--optimizer sppdm"},
        [1, 2],
        **_ACCURACY,
        resumes=True,
    ),
    "resnet-one-average": Table(
        _CIFAR,
        _FULL_SIZE,
        {
            "`SPPDM`": _ONE_AVERAGE["`SPPDM`"],
            "`ProxGPDA`": _ONE_AVERAGE["`ProxGPDA`"],
            "`CompressedPD`, one peer": f"{_PAPERS['`CompressedPD`']} --one-peer",
        },
        [1],
        **_ACCURACY,
        resumes=True,
    ),
    "resnet-tuning": Table(
        _CIFAR,
        _SHORT,
        {f"`{flags}`": flags for flags in _TRIED_ON_A_RESNET},
        [0],
        **_ACCURACY,
    ),
    "cifar": Table(
        _CIFAR,
        _FOUR_RANKS,
        {
            "DDP": _PLAIN,
            "DDP, tuned": f"--optimizer ddp {_SHAPED} {_SLOW_BIASES} --lr 0.8",
            "`SPPDM`": _ONE_AVERAGE["`SPPDM`"],
            "`SPPDM`, complete graph": f"{_ONE_AVERAGE['`SPPDM`']} --topology complete",
            "`SPPDM`, 4 bits": f"{_ONE_AVERAGE['`SPPDM`']} {_FOUR_BITS}",
            "`CompressedPD`": _ONE_AVERAGE["`CompressedPD`"],
            "`ProxGPDA`": _ONE_AVERAGE["`ProxGPDA`"],
            "`ProxGPDA`, 4 bits": f"{_ONE_AVERAGE['`ProxGPDA`']} {_FOUR_BITS}",
            "`PairwiseSGD`, DDP's arguments": f"{_PLAIN} --optimizer pairwise-sgd",
            '`PairwiseSGD`, `"all"`, tuned': f"{_WITH_ALL} --lr 1.6",
            "DDP, our hook": f"{_PLAIN} --optimizer quantized",
            "DDP, fp16 hook": f"{_PLAIN} --optimizer fp16",
            "DDP, PowerSGD": "--optimizer powersgd --lr 0.1",
            "DDP, PowerSGD, tuned": f"--optimizer powersgd {_SHAPED} --lr 0.8",
        },
        [1, 2],
        **_ACCURACY,
    ),
    "cifar-delay": Table(
        _CIFAR,
        f"{_FOUR_RANKS} {_WITH_ALL} --lr 0.8",
        {
            "`interval=1`": "",
            "`interval=1`, `delay=1`": "--delay 1",
            "`interval=8`": "--interval 8",
            "`interval=8`, `delay=1`": "--interval 8 --delay 1",
        },
        [1],
        **_ACCURACY,
        heading="Setting",
    ),
    "cifar-tuning": Table(
        _CIFAR,
        _FOUR_RANKS,
        {f"`{f} --lr {lr}`": f"{f} --lr {lr}" for f, rates in _RATES_TRIED.items() for lr in rates},
        [0, 3],
        **_ACCURACY,
        # One seed could not tell ProxGPDA's rates apart.
        omitted="^(?!.*prox-gpda).*--seed 3|quantize:4.*--seed 3",
    ),
    "hundredth-tuning": Table(
        "benchmarks/train_task.py",
        _LONG,
        {"AdamW": "--method joint", **{f"`{flags}`": flags for flags in _BUDGETS_TRIED}},
        [0],
        {"Worst rank's loss": ""},
        _LOSS,
    ),
    "hundredth": Table(
        "benchmarks/train_task.py",
        _LONG,
        {"AdamW": "--method joint", "Ours": _BUDGETS_TRIED[0], "DiLoCo": _BUDGETS_TRIED[5]},
        [1],
        {"Worst rank's loss": ""},
        _LOSS,
    ),
    "delay": Table(
        "benchmarks/train_task.py",
        "--task sub-words",
        {
            "AdamW": "--method joint",
            "Ring, `delay=1`": "--method ring --interval 8 --delay 1",
            '`"all"`, `delay=1`': "--method all --interval 8 --delay 1",
        },
        [1],
        {"Worst rank's loss": ""},
        _LOSS,
    ),
    "models": Table(
        "benchmarks/train_task.py",
        "",
        {
            "Llama on bytes": "--task bytes",
            "The same at twice the rate": "--task bytes --lr 0.006",
            "Llama on sub-words": "--task sub-words",
            "The same on 32 ranks, no warm-up": "--task sub-words --ranks 32 --warmup 0 --seed 1",
            "The same with a large batch": "--task large-batch",
            "Recommender": "--task recommender",
            "Autoencoder": "--task autoencoder",
            "Denoiser": "--task denoiser --seed 1",
            "Encoder-decoder, set aside": "--task encoder-decoder --seed 1",
            "Text classifier, set aside": "--task text-classifier",
            "ViT, set aside": "--task vit",
        },
        [1, 2, 3],
        {
            "AdamW": "--method joint",
            "Ring": "--method ring",
            '`"all"`': "--method all",
            "Ring, `centering=0`": "--method ring --centering 0",
            '`"all"`, `centering=0`': "--method all --centering 0",
        },
        _LOSS,
        digits=3,
        heading="Task",
        shows_bytes=False,
        omitted="--centering 0 (?!.*autoencoder)",
    ),
    "hook": Table(
        "benchmarks/train_task.py",
        "",
        {
            "Bytes, AdamW": "--task bytes",
            "Bytes, Muon": "--task bytes --muon",
            "Sub-words, AdamW": "--task sub-words --seed 1",
            "Sub-words, Muon": "--task sub-words --muon --seed 1",
        },
        [1, 2, 3],
        {
            "Exact mean": "--method joint",
            "`quantized_hook`": "--method hook",
            "With `bits=6`": "--method hook --bits 6",
        },
        _LOSS,
        digits=3,
        heading="Llama",
        shows_bytes=False,
        omitted="--bits 6 (?!.*--muon.*bytes)",
    ),
    "llama": Table(
        _LANGUAGE,
        f"{_LLAMA} --partition source",
        {
            **_ADAMW,
            "Ring": "",
            '`topology="all"`': "--topology all",
        },
        [1],
        {"Worst rank's loss": ""},
        _LOSS,
    ),
    "gpt2": Table(
        _LANGUAGE,
        f"{_TEXT} --model gpt2 --partition source",
        {**_ADAMW, "Ring": "", "Ring, `deflation=8`": "--deflation 8"},
        [2],  # Seed 1 helped to shape the rule for token tables.
        {"Worst rank's loss": "--lr 0.003"},
        _LOSS,
    ),
    "pretrained": Table(
        _LANGUAGE,
        f"{_FINE_TUNE} --simulate 4 --batch-size 2 --steps 150 --eval-every 9999",
        {
            "One rank at `lr=0`": "--optimizer ddp-adamw --simulate 1 --steps 1 --lr 0",
            "AdamW under DDP": "--optimizer ddp-adamw",
            "The same with our hook": "--optimizer quantized-adamw",
            "The hook with `bits=6`": "--optimizer quantized-adamw --compressor quantize:6",
            "`PairwiseAdamW`, ring": "",
            '`PairwiseAdamW`, `"all"`': "--topology all",
            "AdamW at 1.4 times the rate": "--optimizer ddp-adamw --lr 0.00014",
            '`"all"` at that rate': "--topology all --lr 0.00014",
        },
        [1],
        {"Worst rank's loss": ""},
        _LOSS,
        digits=3,
        shows_memory=True,
    ),
    "mnist": Table(
        _MNIST,
        _TEN_RANKS,
        {
            "All-reduce": "--optimizer ddp --lr 0.2 --centering 0.95",
            **_PAPERS,
            "`ZONEM`, 16 hidden units": "--optimizer zone-m",
            "Quasi-global momentum": f"{_QUASI_GLOBAL} --lr 0.2",
            "`PairwiseAdamW`": "--optimizer pairwise-adamw --tuned",
        },
        [1],
        **_ACCURACY,
    ),
    "mnist-tuning": Table(
        _MNIST,
        f"{_TEN_RANKS} {_QUASI_GLOBAL}",
        {f"`--lr {lr}`": f"--lr {lr}" for lr in (0.05, 0.1, 0.2, 0.4)},
        [0],
        **_ACCURACY,
    ),
    "sparsity": Table(
        _MNIST,
        "--steps 600 --eval-every 9999",
        {
            "Proximal SGD under DDP": "--optimizer ddp",
            "`SPPDM`": "--optimizer sppdm --overlap",
            "`CompressedPD`": f"--optimizer compressed-pd {_FOUR_BITS}",
            "`ProxGPDA`": "--optimizer prox-gpda --no-overlap",
        },
        [1],
        {
            f"{penalty}, {ranks}": f"--prox {prox} {flags}"
            for penalty, prox in [("L1", "l1:0.001"), ("Group lasso", "group-lasso:0.02")]
            for ranks, flags in [("one process", "--batch-size 256"), ("8 ranks", "--simulate 8")]
        },
        "zeros",
        digits=1,
        shows_bytes=False,
        omitted="--optimizer ddp .*--simulate",
        in_brackets="accuracy",
    ),
}
