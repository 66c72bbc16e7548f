"""Fine-tune distilgpt2 with LoRA on Python's library: AdamW against a ring of 8. Needs peft."""

import argparse
import copy
from typing import Any

import peft
import torch
import transformers
from torch import Tensor
from torch_pdopt.recipes._training import texts

import torch_pdopt as pdopt

NAME = "distilbert/distilgpt2"
RANKS = 8
CONTEXT = 32


def train(method: Any, base: Any, batches: Tensor, lr: float) -> Any:
    frozen = {id(param): param for param in base.parameters() if not param.requires_grad}
    model = copy.deepcopy(base, frozen)  # the simulated ranks share those
    optimizer = method([param for param in model.parameters() if param.requires_grad], lr)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50, help="default: 50")
    parser.add_argument("--lr", type=float, default=2e-3, help="default: 0.002")
    args = parser.parse_args()
    torch.manual_seed(0)
    text = "".join(texts.python_library()[0].texts)
    tokens = torch.tensor(
        transformers.AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids
    )
    windows = tokens.unfold(0, CONTEXT, CONTEXT)
    test, rest = windows[torch.randperm(len(windows))].tensor_split([64])
    batches = rest[: args.steps * RANKS].view(args.steps, RANKS, CONTEXT)
    config = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
    base = peft.get_peft_model(transformers.GPT2LMHeadModel.from_pretrained(NAME), config).eval()

    def show(name: str, model: Any) -> None:
        with torch.no_grad():
            print(f"{name}: {model(test, labels=test).loss:.3f} nats per token", flush=True)

    def agent(rank: int) -> Any:
        return train(pdopt.PairwiseAdamW, base, batches[:, rank, None], args.lr)

    show("before", base)
    show("AdamW", train(torch.optim.AdamW, base, batches, args.lr))
    show("PairwiseAdamW, rank 0", pdopt.simulate(agent, RANKS)[0])


if __name__ == "__main__":
    main()
