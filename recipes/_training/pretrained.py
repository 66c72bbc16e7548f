"""Starts the language recipe from a Transformers model, and writes one at its end.

The recipe assumes all this of the model and its tokenizer, and checks it:

- The files are whole, need no code of their own, and are neither an adapter nor quantised.
- They hold every weight of the model, its output layer included.
- The tokenizer is a fast one, and the model has an embedding and a logit for each of its tokens.
- The model takes ``--context`` tokens, and no logit depends on a later token.
- If the tokenizer opens a text with a start token, every window opens with it too.
- The tokenizer knows the characters of the text. If it does not, a note says so.
"""

import argparse
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from tokenizers import Tokenizer
from torch_pdopt.recipes._command import flag
from torch_pdopt.recipes._training import gpt
from torch_pdopt.recipes._training.tokens import Texts, Vocabulary

_OF_A_NEW_MODEL = ("model", "width", "layers", "vocab_size")
_AN_ADAPTER = "is an adapter; merge it into its base model with merge_and_unload(), and save that"
_ROUNDING = 1e-5
_SAMPLE = 10_000


def load(args: argparse.Namespace) -> tuple[gpt.Logits, Any]:
    """The model and the tokenizer of ``--pretrained``, which is a folder or a name on the hub."""
    for name in _OF_A_NEW_MODEL:
        if name in args.given:
            raise ValueError(f"--pretrained brings its own model, so drop {flag(name)}")
    transformers = gpt.import_transformers("--pretrained")
    if Path(args.pretrained, "adapter_config.json").exists():
        raise ValueError(f"--pretrained {args.pretrained} {_AN_ADAPTER}")
    try:
        model, tokenizer, missing = _from_pretrained(transformers, args.pretrained)
    except Exception as error:  # Each format has errors of its own for a damaged file.
        raise ValueError(
            f"--pretrained {args.pretrained} is no causal language model with a tokenizer, in a "
            f"folder or on the Hugging Face hub, or is damaged ({_in_brief(error)})"
        ) from error
    longest = getattr(model.config, "max_position_embeddings", None) or args.context
    if 0 < longest < args.context:
        raise ValueError(f"--context must be at most {longest} for {args.pretrained}")
    logits = gpt.Logits(model)
    flaw = _flaw_in_files(model, missing) or _flaw_in_use(logits.eval(), tokenizer, args.context)
    if flaw:
        raise ValueError(f"--pretrained {args.pretrained} {flaw}")
    return logits.train(), tokenizer


def _in_brief(error: Exception) -> str:
    return (str(error) or repr(error)).splitlines()[0]


def _from_pretrained(transformers: ModuleType, name: str) -> tuple[Any, Any, list[str]]:
    # Left open, this would stop each rank to ask whether the model's own code may run.
    options = {"trust_remote_code": False}
    model, report = transformers.AutoModelForCausalLM.from_pretrained(
        name, dtype=torch.float32, output_loading_info=True, **options
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    # Where a folder lacks the tokenizer's files, Transformers makes an empty one.
    if not tokenizer.is_fast or not tokenizer("text", add_special_tokens=False).input_ids:
        raise ValueError("it has no tokenizer.json")
    return model, tokenizer, sorted(report["missing_keys"])


def _flaw_in_files(model: Any, missing: list[str]) -> str | None:
    if getattr(model, "peft_config", None):
        return _AN_ADAPTER
    if getattr(model.config, "quantization_config", None):
        return "is quantised, so its weights cannot be trained; name the original model"
    if missing:
        return f"lacks the weights {missing[0]} of a causal language model, which would be random"
    return None


@torch.no_grad()
def _flaw_in_use(model: gpt.Logits, tokenizer: Any, context: int) -> str | None:
    """Try two windows that differ in their last token, which is the largest in one of them."""
    largest = max(tokenizer.get_vocab().values())
    rows = model.model.get_input_embeddings().weight.shape[0]  # type: ignore[operator]
    if largest >= rows:
        return f"has {largest + 1} tokens in its tokenizer, but only {rows} in its model"
    windows = torch.full((2, max(context, 2)), largest // 2)
    windows[0, -1] = largest
    try:
        first, second = model(windows)
    except (IndexError, RuntimeError, ValueError) as error:
        return f"fails on a window of --context {context} tokens ({_in_brief(error)})"
    if first.shape[-1] <= largest:
        return f"has {largest + 1} tokens in its tokenizer, but only {first.shape[-1]} logits"
    change = (first - second).abs().amax(-1)
    if change[:-1].max() > _ROUNDING * first.abs().max():
        return "is not causal, as it reads later tokens the way that BERT does; name a decoder"
    return None


def about_unknown_tokens(tokenizer: Any, sources: tuple[Texts, ...]) -> list[str]:
    sample = [text[:_SAMPLE] for texts in sources for text in texts[:8]]
    ids = [each for row in tokenizer(sample, verbose=False).input_ids for each in row]
    share = ids.count(tokenizer.unk_token_id) / max(len(ids), 1)
    return [f"{share:.0%} of the text is unknown to the tokenizer"] if share > 0.01 else []


def vocabulary_of(tokenizer: Any) -> Vocabulary:
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    backend.no_truncation()
    backend.no_padding()
    opened, bare = (tokenizer("text", add_special_tokens=each).input_ids for each in (True, False))
    start = opened[: opened.index(bare[0])]
    return Vocabulary(backend.to_str(), tokenizer.eos_token or "\n", tuple(start))


def tokenizer_of(vocabulary: Vocabulary) -> Any:
    """The reverse of ``vocabulary_of``, for one that the recipe has learnt."""
    transformers = gpt.import_transformers("--save-pretrained")
    backend = Tokenizer.from_str(vocabulary.json)
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=vocabulary.end)


def save(model: Any, tokenizer: Any, directory: Path) -> None:
    model.model.save_pretrained(directory)
    tokenizer.save_pretrained(directory)
