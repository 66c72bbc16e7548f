"""The language recipe, and its reader of text."""

import json
from pathlib import Path
from unittest.mock import patch

import pytest
from support.datasets import complaint
from support.launch import skip_without
from torch_pdopt.recipes._training import texts, tokens

from torch_pdopt.recipes import language

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]
TEXT = "A naïve café,\n“quoted” twice.\n"
SMALL = "--vocab-size 512 --width 16 --layers 1 --context 8 --data prose.txt code"


@pytest.fixture
def corpus(sandbox):
    Path("prose.txt").write_text(" ".join(f"word{n * n % 997} and {n % 61}" for n in range(1500)))
    Path("code").mkdir()
    Path("code/a.py").write_text("".join(f"x{n % 89} = f({n * 7 % 499})\n" for n in range(900)))
    Path("code/empty.py").touch()
    Path("code/logo.png").write_bytes(bytes(range(256)) * 9)


def records(flags):
    language.main([*flags.split(), "--metrics", "out.jsonl"])
    return [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_read_as_people_have_it(encoding, ending):
    text, remark = texts.decode(TEXT.replace("\n", ending).encode(encoding))
    assert text == TEXT
    assert ("Latin-1" in remark) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "text", ["μ ← μ + a·D − ‖x‖²\n" * 9, "\x1b[1mbold\x1b[0m text\n" * 9, "0 1\n"]
)
def test_utf_8_is_never_taken_for_something_else(text):
    assert texts.decode(text.encode()) == (text, "")


def test_json_lines_give_the_text_of_their_records():
    lines = ['{"text": "caf\\u00e9\\r\\n", "body": "b"}', "", '{"text": null}', '{"text": "two"}']
    (path := Path("corpus.jsonl")).write_text("\n".join(lines))
    assert texts.read(path).texts == ["café\n", "two"]
    assert "skipped that have no text" in texts.read(path).summary()
    assert texts.read(path, "body").texts == ["b"]
    with pytest.raises(ValueError, match="--text-field content"):
        texts.read(path, "content")
    path.write_text("\n".join(lines)[:-3])
    with pytest.raises(ValueError, match=r"line 4 of corpus\.jsonl is not JSON"):
        texts.read(path)


@pytest.mark.usefixtures("corpus")
def test_a_resume_keeps_its_tokenizer(capsys):
    flags = f"{SMALL} --simulate 2 --checkpoint-dir saves --steps"
    records(f"{flags} 2")
    before = Path("saves/tokenizer.json").read_bytes()
    Path("code/b.txt").write_text("quite other words " * 900)
    with patch.object(tokens, "_train_tokenizer", side_effect=AssertionError):
        assert records(f"{flags} 3")[-1]["step"] == 3
    with pytest.raises(SystemExit, match="was trained with --vocab-size 512"):
        records(f"{flags} 4 --vocab-size 400")
    assert Path("saves/tokenizer.json").read_bytes() == before
    Path("saves/tokenizer.json").unlink()
    records(f"{flags} 4")
    assert "tokenizer.json is missing" in capsys.readouterr().err


@pytest.mark.usefixtures("corpus")
def test_it_learns_names_what_it_skips_and_resumes_exactly(capsys):
    flags = f"{SMALL} --simulate 3 --partition source --lr 0.02 --schedule constant"
    whole = records(f"{flags} --steps 40 --eval-every 20")
    assert whole[-1]["worst_test_loss"] < 5  # guessing gives 6.2
    assert "skipped, empty: empty.py; skipped, not text: logo.png" in capsys.readouterr().out
    for steps in (20, 40):
        resumed = records(f"{flags} --steps {steps} --eval-every 20 --checkpoint-dir saves")
    assert resumed[-1]["worst_test_loss"] == whole[-1]["worst_test_loss"]
    assert Path("saves/tokenizer.json").exists()


@pytest.mark.usefixtures("corpus")
def test_an_evaluation_between_two_rounds_says_so(capsys):
    skip_without("transformers")
    flags = f"{SMALL} --simulate 2 --model llama --topology all --interval 2"
    assert [r["steps_since_round"] for r in records(f"{flags} --steps 4 --eval-every 3")] == [1, 0]
    assert capsys.readouterr().out.count("past their last round") == 1


@pytest.mark.usefixtures("corpus")
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vocab-size 9000", "too small for --vocab-size 9000"),
        ("--vocab-size 100", "at least 257"),
        ("--simulate 3 --batch-size 900", "too small for 3 ranks"),
        ("--data code/empty.py", "no text in code/empty.py"),
        ("--data absent", "absent does not exist"),
        ("--width 20", "multiple of 16"),
    ],
)
def test_what_cannot_work_is_refused_by_name(flags, words, capsys):
    assert words in complaint(language, f"{SMALL} {flags}", capsys)


def test_every_installation_has_the_default_text():
    assert [sum(map(len, source.texts)) > 100_000 for source in texts.python_library()] == [
        True
    ] * 8


def test_a_long_text_is_tokenized_in_pieces_that_change_no_token(monkeypatch):
    text = "".join(texts.python_library()[0].texts)[:50_000]
    tokenizer = tokens.Tokenizer.from_str(tokens.shared_tokenizer((text,), 400).json)
    monkeypatch.setattr(tokens, "_PIECE", 100)
    assert max(map(len, tokens._pieces(text + "x" * 1000))) == 400
    assert (
        tokens._encode(tokenizer, (text,), "<|end|>").tolist()
        == tokenizer.encode(text + tokens._END).ids
    )


@pytest.fixture
def tiny_model(corpus):
    """The last record of a run that has written its model to ``tiny``."""
    skip_without("transformers")
    flags = f"{SMALL} --model gpt2 --simulate 2 --partition source --lr 0.02 --interval 7"
    return records(f"{flags} --steps 30 --save-pretrained tiny")[-1]


FINE_TUNE = "--pretrained tiny --context 8 --data prose.txt code --simulate 2 --partition source"


def test_a_saved_model_is_the_mean_and_a_fine_tune_starts_from_it(tiny_model, capsys):
    assert tiny_model["worst_test_loss"] - tiny_model["test_loss"] > 1e-4
    (untouched,) = records(f"{FINE_TUNE} --steps 1 --lr 0")
    assert untouched["worst_test_loss"] == pytest.approx(tiny_model["test_loss"], abs=1e-5)
    capsys.readouterr()
    tuned = records(f"{FINE_TUNE} --steps 20 --save-pretrained tuned")[-1]
    assert "--lr 0.0001" in capsys.readouterr().out
    assert tuned["test_loss"] < tiny_model["test_loss"]
    (again,) = records(f"{FINE_TUNE} --steps 1 --lr 0 --pretrained tuned")
    assert again["test_loss"] == pytest.approx(tuned["test_loss"], abs=1e-5)


def test_a_pretrained_model_that_cannot_serve_is_refused_in_one_line(tiny_model):
    def refusal(flags):
        with pytest.raises(SystemExit) as stop:
            language.main(f"{flags} --steps 1".split())
        assert "\n" not in stop.value.code
        return stop.value.code

    assert "drop --width" in refusal(f"{FINE_TUNE} --width 32")
    assert "--context must be at most 8" in refusal(f"{FINE_TUNE} --context 9")
    assert "code is no causal language model" in refusal(f"{FINE_TUNE} --pretrained code")
    assert "not a directory" in refusal(f"{FINE_TUNE} --save-pretrained prose.txt")
    assert "--save-pretrained needs" in refusal(f"{SMALL} --save-pretrained out")
    for path in Path("tiny").glob("tokenizer*"):
        path.unlink()
    assert "with a tokenizer" in refusal(FINE_TUNE)
