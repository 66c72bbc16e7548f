"""Small causal transformers. Each gives the next tokens' logits, ``(batch, places, tokens)``."""

from types import ModuleType

import torch
from torch import Tensor, nn

MODELS = ("gpt", "gpt2", "llama")


def _heads(width: int) -> int:
    return width // 32 if width % 32 == 0 else 2


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.attention = nn.Linear(width, 3 * width)
        self.projection = nn.Linear(width, width)
        self._heads = _heads(width)
        self.perceptron = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        packed = self.attention(self.attention_norm(hidden)).unflatten(-1, (3, self._heads, -1))
        query, key, value = packed.permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.projection(mixed.transpose(1, 2).flatten(2))
        return hidden + self.perceptron(hidden)


class Transformer(nn.Module):
    def __init__(self, width: int, layers: int, context: int, tokens: int = 256) -> None:
        super().__init__()
        self.embedding = nn.Embedding(tokens, width)
        self.places = nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(layers)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, tokens))
        for table in (self.embedding, self.places):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, tokens: Tensor) -> Tensor:
        places = torch.arange(tokens.shape[1], device=tokens.device)
        return self.head(self.blocks(self.embedding(tokens) + self.places(places)))


class Logits(nn.Module):
    """A model of Transformers, called as ours is."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, use_cache=False).logits


def import_transformers(needed_by: str) -> ModuleType:
    try:
        import transformers
    except ImportError:
        raise ValueError(f"{needed_by} needs it installed: pip install transformers") from None
    return transformers


def build(name: str, width: int, layers: int, context: int, tokens: int) -> nn.Module:
    if width % 16:
        raise ValueError(f"--width must be a multiple of 16, got {width}")
    if name == "gpt":
        return Transformer(width, layers, context, tokens)
    transformers = import_transformers(f"--model {name}")
    own: dict[str, dict[str, float]] = {
        "gpt2": dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0),
        "llama": {"intermediate_size": width * 8 // 3},
    }
    config = transformers.AutoConfig.for_model(
        name,
        vocab_size=tokens,
        hidden_size=width,
        num_hidden_layers=layers,
        num_attention_heads=_heads(width),
        max_position_embeddings=context,
        bos_token_id=0,
        eos_token_id=0,
        **own[name],
    )
    return Logits(transformers.AutoModelForCausalLM.from_config(config))
