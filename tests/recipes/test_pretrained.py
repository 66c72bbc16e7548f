"""All that ``--pretrained`` assumes of other people's models."""

import argparse
import json
from pathlib import Path

import pytest
import tokenizers
from torch_pdopt.recipes._training import pretrained, tokens

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]
WORDS = ["?", "<s>", "</s>", *(f"w{number}" for number in range(20))]
SIZE = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}


def save(kind="LlamaForCausalLM", template="$A", **settings):
    transformers = pytest.importorskip("transformers")
    model = getattr(transformers, kind)
    config = model.config_class(**{"vocab_size": len(WORDS), "pad_token_id": 0, **SIZE, **settings})
    model(config).save_pretrained("model")
    vocabulary = {word: number for number, word in enumerate(WORDS)}
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "?"))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    backend.post_processor = tokenizers.processors.TemplateProcessing(
        single=template, special_tokens=[("<s>", 1)]
    )
    special = {"eos_token": "</s>", "unk_token": "?"}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **special)
    tokenizer.save_pretrained("model")


def load():
    return pretrained.load(argparse.Namespace(pretrained="model", given=set(), context=8))


@pytest.mark.parametrize(
    ("kind", "settings", "words"),
    [
        ("BertForMaskedLM", {}, "is not causal"),
        ("LlamaModel", {}, "lacks the weights lm_head"),
        ("LlamaForCausalLM", {"vocab_size": 12}, "23 tokens in its tokenizer, but only 12"),
        ("RobertaForCausalLM", {"is_decoder": True, "max_position_embeddings": 8}, "--context 8"),
    ],
)
def test_a_model_of_the_wrong_kind_is_refused(kind, settings, words):
    save(kind, **settings)
    with pytest.raises(ValueError, match=words):
        load()


def test_an_adapter_and_a_truncated_file_are_refused():
    save()
    weights = Path("model/model.safetensors")
    weights.write_bytes(weights.read_bytes()[:-99])
    with pytest.raises(ValueError, match="or is damaged"):
        load()
    Path("model/adapter_config.json").write_text(json.dumps({"peft_type": "LORA"}))
    with pytest.raises(ValueError, match="is an adapter"):
        load()


@pytest.mark.parametrize(("template", "opening"), [("<s> $A", [1, 3]), ("$A", [3, 3])])
def test_each_window_opens_as_the_tokenizer_opens_a_text(template, opening):
    save("BertLMHeadModel", template, is_decoder=True)
    model, tokenizer = load()
    ((windows, _),) = tokens._windows((("w0 " * 50,),), pretrained.vocabulary_of(tokenizer), 9)
    assert windows.shape[1] == 9
    assert windows[:, :2].unique(dim=0).tolist() == [opening]
    assert model.training
    assert pretrained.about_unknown_tokens(tokenizer, (("w0 w1",),)) == []
    assert "unknown" in pretrained.about_unknown_tokens(tokenizer, (("w0 слово",),))[0]
