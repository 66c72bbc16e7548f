"""Train a small GPT on your text, or fine-tune a pretrained language model on it.

    torchrun --nproc-per-node 4 -m torch_pdopt.recipes.language --data books/ code/ --tuned
    python -m torch_pdopt.recipes.language --simulate 8 --partition source
    torchrun --nproc-per-node 4 -m torch_pdopt.recipes.language --data books/ \\
        --pretrained distilbert/distilgpt2 --save-pretrained tuned/

Without --data it reads eight packages of Python's own library.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torch import nn
from torch_pdopt.recipes._command import positive
from torch_pdopt.recipes._training import cli, gpt, loop, pretrained, texts, tokens
from torch_pdopt.recipes._training.datasets import on_all_ranks
from torch_pdopt.recipes._training.feed import Task
from torch_pdopt.recipes._training.report import require_writable

import torch_pdopt as pdopt


def _read_sources(args: argparse.Namespace) -> tuple[tokens.Texts, ...]:
    sources = on_all_ranks(
        lambda: (
            [texts.read(path, args.text_field) for path in args.data or ()]
            or texts.python_library()
        )
    )
    if pdopt.agents.rank() == 0:
        print(*(source.summary() for source in sources), sep="\n", flush=True)
    return tuple(tuple(source.texts) for source in sources)


def _check_export(args: argparse.Namespace) -> None:
    if args.model == "gpt" and not args.pretrained:
        raise ValueError("--save-pretrained needs --pretrained, --model gpt2 or --model llama")
    if pdopt.agents.rank() == 0:
        require_writable(args.save_pretrained, "--save-pretrained")


def build(args: argparse.Namespace) -> Task:
    if args.vocab_size < tokens.FEWEST_TOKENS:
        raise ValueError(f"--vocab-size must be at least {tokens.FEWEST_TOKENS}, for the bytes")
    if args.save_pretrained:
        on_all_ranks(lambda: _check_export(args))
    began_with = tokens.of_checkpoint(args.checkpoint_dir)
    notes = []
    model: nn.Module
    if args.pretrained:
        model, tokenizer = on_all_ranks(lambda: pretrained.load(args))
        sources = _read_sources(args)
        vocabulary = pretrained.vocabulary_of(tokenizer)
        notes += pretrained.about_unknown_tokens(tokenizer, sources)
        if began_with and tokens.tokens_of(began_with) != tokens.tokens_of(vocabulary):
            raise ValueError(
                f"{args.checkpoint_dir} was trained with another tokenizer than that of "
                f"--pretrained {args.pretrained}; give another --checkpoint-dir"
            )
    else:
        model = gpt.build(args.model, args.width, args.layers, args.context, args.vocab_size)
        sources = _read_sources(args)
        vocabulary = began_with or tokens.shared_tokenizer(sum(sources, ()), args.vocab_size)
        if (size := len(tokens.tokens_of(vocabulary))) != args.vocab_size:
            raise ValueError(f"{args.checkpoint_dir} was trained with --vocab-size {size}")
        tokenizer = pretrained.tokenizer_of(vocabulary) if args.save_pretrained else None
    if args.partition == "source" and len(sources) == 1:
        notes.append("--partition source has no effect on one source; name several with --data")
    export = None
    if args.save_pretrained:
        export = partial(pretrained.save, model, tokenizer, args.save_pretrained)
    return Task(model, partial(tokens.TokenFeed, sources, vocabulary), notes, export)


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.training_parser("language", __doc__)
    add = parser.add_argument_group("text and model").add_argument
    add("--data", type=Path, nargs="+", metavar="PATH", help="each file or folder is one source")
    add("--text-field", default="text", metavar="NAME", help="of the records in .jsonl files")
    add(
        "--partition",
        choices=["iid", "source"],
        default="iid",
        help="mix the sources, or give each rank its own",
    )
    add("--vocab-size", type=positive, default=1024, help="tokens to learn")
    add("--context", type=positive, default=32, help="tokens in a window")
    add("--model", choices=gpt.MODELS, default="gpt", help="gpt2 and llama are Transformers' own")
    add("--width", type=positive, default=48, help="a multiple of 16")
    add("--layers", type=positive, default=2, help="transformer blocks")
    add("--pretrained", metavar="NAME", help="start from this folder, or this model of the hub")
    add("--save-pretrained", type=Path, metavar="DIR", help="write the final mean model there")
    parser.set_defaults(
        optimizer="pairwise-adamw",
        lr=0.003,
        weight_decay=0.01,
        batch_size=4,
        epochs=1,
        warmup_epochs=0.1,
    )
    loop.launch(build, cli.parse(parser, argv))


if __name__ == "__main__":
    main()
