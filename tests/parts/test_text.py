"""The encoders of text, and what stored ones remember."""

import json
import re
import sys
from types import SimpleNamespace
from zlib import crc32

import pytest
import torch

from poml import PomlError
from poml.encoders import Pretrained, Words, _sentence_model
from poml.estimation.results.saved_modules import ModuleFile
from poml.io import text_models

LONG = "Seen on the ward round, and nothing was changed. " * 60


@pytest.fixture
def words():
    module = Words()
    torch.nn.init.normal_(module.bag.weight)
    return module


def stored_again(module, file=None, described=None):
    file = file or ModuleFile()
    return file.build(json.loads(json.dumps(described or file.describe(module))))


def assert_terms(module, text, terms):
    rows = [crc32(term.encode()) % module.buckets for term in terms]
    torch.testing.assert_close(module([text])[0, : module.width], module.bag.weight[rows].sum(0) / 8)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("दिल दाल", ["दिल", "दाल", "दिल दाल"]),
        ("வலி", ["வலி"]),
        ("ไม่ดี", ["ไม่", "ดี", "ไม่ ดี"]),
        ("Ne\u0301e", ["née"]),
        ("no pain", ["no", "not pain", "no not pain"]),
    ],
)
def test_a_word_includes_its_marks(words, text, terms):
    assert_terms(words, text, terms)
    assert_terms(stored_again(words), text, terms)


def test_words_of_an_earlier_release_split_as_they_did(words):
    file = ModuleFile()
    described = file.describe(words)
    del described["weights"]["keeps_marks"]
    earlier = stored_again(words, file, described)
    assert_terms(earlier, "दिल", ["द", "ल", "द ल"])
    assert_terms(stored_again(earlier), "दिल", ["द", "ल", "द ल"])


def test_a_pickle_in_any_module_is_refused(tmp_path):
    (tmp_path / "2_Dense").mkdir()
    (tmp_path / "model.safetensors").touch()
    (tmp_path / "2_Dense" / "pytorch_model.bin").touch()
    with pytest.raises(PomlError, match="pickled weights in 2_Dense"):
        text_models.sentence_model(tmp_path, "mine", "cpu")


def test_a_models_own_code_is_not_trusted(monkeypatch, tmp_path):
    asked = {}
    library = SimpleNamespace(SentenceTransformer=lambda name, **options: asked.update(options))
    monkeypatch.setitem(sys.modules, "sentence_transformers", library)
    text_models.sentence_model(tmp_path, "any", "cpu")
    assert asked["trust_remote_code"] is False


def test_a_library_that_trusts_local_code_is_refused(monkeypatch):
    monkeypatch.setattr(text_models.metadata, "version", lambda name: "5.2.0")
    with pytest.raises(PomlError, match="Upgrade"):
        Pretrained()(["Well."])


@pytest.fixture(scope="module")
def library_model():
    return pytest.importorskip("sentence_transformers").SentenceTransformer(Pretrained().model, device="cpu")


@pytest.mark.long
def test_a_long_note_is_the_mean_of_pieces_that_fit(library_model):
    for text in (LONG + "Now in shock.", "发热" * 400):
        pieces = text_models.pieces_of(text, library_model)
        assert "".join(pieces) == text
        assert max(len(library_model.tokenizer(piece)["input_ids"]) for piece in pieces) <= 256
        mean = sum(len(piece) / len(text) * library_model.encode(piece, convert_to_tensor=True) for piece in pieces)
        short, whole, empty = Pretrained()(["Well.", text, ""])
        torch.testing.assert_close(whole, mean)
    torch.testing.assert_close(torch.stack([short, empty]), library_model.encode(["Well.", ""], convert_to_tensor=True))


@pytest.mark.long
def test_a_stored_model_of_the_hub_keeps_its_commit_and_an_earlier_one_its_cut(library_model):
    encoder = Pretrained("all-MiniLM-L6-v2")
    features = encoder([LONG])
    loaded = stored_again(encoder)
    assert re.fullmatch("[0-9a-f]{40}", loaded.revision)
    _sentence_model.cache_clear()
    torch.testing.assert_close(loaded([LONG]), features)
    earlier = ModuleFile().build({"type": "Pretrained", "arguments": {"model": Pretrained().model}})
    torch.testing.assert_close(earlier([LONG]), library_model.encode([LONG], convert_to_tensor=True))


@pytest.mark.long
def test_a_folder_that_changed_or_has_code_is_refused(library_model, tmp_path):
    library_model.save(str(tmp_path), create_model_card=False)
    encoder = Pretrained(tmp_path)
    features = encoder(["Well."])
    (tmp_path / "README.md").write_text("Our model.")
    _sentence_model.cache_clear()
    torch.testing.assert_close(stored_again(encoder)(["Well."]), features)

    modules = json.loads((tmp_path / "modules.json").read_text())
    modules[-1]["type"] = "own.Layer"
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    (tmp_path / "own.py").write_text("raise SystemExit('the code ran')")
    _sentence_model.cache_clear()
    with pytest.raises(PomlError, match="has changed"):
        stored_again(encoder)(["Well."])
    with pytest.raises(PomlError, match="no code of its own"):
        Pretrained(tmp_path)(["Well."])
