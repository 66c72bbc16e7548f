"""A small causal transformer over bytes."""

import torch
from torch import Tensor, nn


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention_norm, self.attention = nn.LayerNorm(width), nn.Linear(width, 3 * width)
        self.projection, self._heads = nn.Linear(width, width), max(width // 32, 1)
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
    """Gives the logits of each next token as ``(batch, tokens, places)``, for ``cross_entropy``."""

    def __init__(self, width: int, layers: int, context: int, tokens: int = 256) -> None:
        super().__init__()
        self.embedding, self.places = nn.Embedding(tokens, width), nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(layers)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, tokens))
        for table in (self.embedding, self.places):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, tokens: Tensor) -> Tensor:
        places = torch.arange(tokens.shape[1], device=tokens.device)
        return self.head(self.blocks(self.embedding(tokens) + self.places(places))).transpose(1, 2)
