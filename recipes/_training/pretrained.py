"""Starts the language recipe from a Transformers model, and writes one at its end."""

import argparse
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from tokenizers import Tokenizer
from torch_pdopt.recipes._command import flag
from torch_pdopt.recipes._training import gpt
from torch_pdopt.recipes._training.tokens import Vocabulary

_OF_A_NEW_MODEL = ("model", "width", "layers", "vocab_size")


def load(args: argparse.Namespace) -> tuple[gpt.Logits, Any]:
    """The model and the tokenizer of ``--pretrained``, which is a folder or a name on the hub."""
    for name in _OF_A_NEW_MODEL:
        if name in args.given:
            raise ValueError(f"--pretrained brings its own model, so drop {flag(name)}")
    transformers = gpt.import_transformers("--pretrained")
    try:
        model, tokenizer = _from_pretrained(transformers, args.pretrained)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--pretrained {args.pretrained} is no causal language model with a tokenizer, in a "
            f"folder or on the Hugging Face hub ({str(error).splitlines()[0]})"
        ) from error
    longest = getattr(model.config, "max_position_embeddings", args.context)
    if args.context > longest:
        raise ValueError(f"--context must be at most {longest} for {args.pretrained}")
    return gpt.Logits(model.train()), tokenizer


def _from_pretrained(transformers: ModuleType, name: str) -> tuple[Any, Any]:
    # Left open, this would stop each rank to ask whether the model's own code may run.
    options = {"trust_remote_code": False}
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, **options)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    # Where a folder lacks the tokenizer's files, Transformers makes an empty one.
    if not tokenizer.is_fast or not tokenizer("text", add_special_tokens=False).input_ids:
        raise ValueError("it has no tokenizer.json")
    return model, tokenizer


def vocabulary_of(tokenizer: Any) -> Vocabulary:
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    backend.no_truncation()
    backend.no_padding()
    return Vocabulary(backend.to_str(), tokenizer.eos_token or "\n")


def tokenizer_of(vocabulary: Vocabulary) -> Any:
    """The reverse of ``vocabulary_of``, for one that the recipe has learnt."""
    transformers = gpt.import_transformers("--save-pretrained")
    backend = Tokenizer.from_str(vocabulary.json)
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=vocabulary.end)


def save(model: Any, tokenizer: Any, directory: Path) -> None:
    model.model.save_pretrained(directory)
    tokenizer.save_pretrained(directory)
