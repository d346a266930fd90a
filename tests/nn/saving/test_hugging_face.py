"""Compressed Hugging Face models keep their rings through its own saving and training."""

import copy
import functools
import json
import os
import pickle
import re

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.flop_counter import FlopCounterMode

from torchtr.nn import compress, from_pretrained, load, quantize, save, to_dense

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")

IDS = torch.randint(53, (8, 12), generator=torch.Generator().manual_seed(0))


def llama():
    sizes = {"hidden_size": 16, "intermediate_size": 17, "num_hidden_layers": 1}
    config = transformers.LlamaConfig(
        vocab_size=53,
        num_attention_heads=2,
        tie_word_embeddings=True,
        initializer_range=0.3,
        **sizes,
    )
    return transformers.LlamaForCausalLM(config).eval()


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(0)
    return compress(llama(), 1.3, include=["lm_head", "*.up_proj"])[0]


@pytest.mark.parametrize("shard", ["1GB", "2KB"])
@pytest.mark.parametrize("change", [copy.deepcopy, quantize, lambda m: copy.deepcopy(m).bfloat16()])
def test_round_trip_keeps_the_rings_and_ties(small, change, shard, tmp_path):
    model = change(small)
    model.generation_config.max_new_tokens = 3
    model.save_pretrained(tmp_path / "first", max_shard_size=shard)
    from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "second")
    back = from_pretrained(tmp_path / "second", transformers.AutoModelForCausalLM)
    back.tie_weights()
    assert torch.equal(back(IDS).logits, model(IDS).logits)
    assert back.lm_head.cores[0] is back.model.embed_tokens.cores[0]
    assert back.generate(IDS[:1]).shape == (1, 15)


@pytest.mark.parametrize("shard", ["1GB", "2KB"])
def test_folder_is_entropy_coded_and_checked(shard, tmp_path):
    config = transformers.GPT2Config(vocab_size=200, n_embd=48, n_layer=1, n_head=2, n_positions=12)
    model = transformers.GPT2LMHeadModel(config).eval()
    small, report = compress(model, max_bytes=20_000)
    small.save_pretrained(tmp_path, max_shard_size=shard)
    files = sorted(tmp_path.glob("*.safetensors"), key=lambda path: path.stat().st_size)
    assert sum(path.stat().st_size for path in files) < 22_000 < report.running_bytes
    assert torch.equal(from_pretrained(tmp_path)(IDS).logits, small(IDS).logits)

    # As Trainer resumes.
    other = copy.deepcopy(small)
    other.transformer.wte.parametrizations.weight[0].parts[0].values.zero_()
    for path in tmp_path.glob("model*.safetensors"):
        state = {name: each.clone() for name, each in load_file(path).items()}
        other.load_state_dict(state, strict=shard == "1GB")
    assert torch.equal(other(IDS).logits, small(IDS).logits)

    damaged = bytearray(files[-1].read_bytes())
    damaged[-100] ^= 1
    files[-1].write_bytes(damaged)
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        from_pretrained(tmp_path)


@pytest.mark.parametrize("limit", [100, 20_000])
def test_a_full_disk_leaves_the_old_folder(small, limit, tmp_path, tmp_path_factory):
    resource = pytest.importorskip("resource")
    small.save_pretrained(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    config = transformers.GPT2Config(vocab_size=2000, n_embd=48, n_layer=1, n_head=2)
    other = quantize(transformers.GPT2Model(config))
    other.save_pretrained(tmp_path_factory.mktemp("warm"))  # numba writes its kernels at first
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=re.escape(str(tmp_path))):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            other.save_pretrained(tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("shards", [("1GB", "2KB"), ("2KB", "1GB")])
def test_saving_again_leaves_no_old_weights_and_keeps_other_files(small, shards, tmp_path):
    small.save_pretrained(tmp_path / "used", max_shard_size=shards[0])
    (tmp_path / "used" / "tokenizer.json").touch()
    for name in ("used", "new"):
        quantize(small).save_pretrained(tmp_path / name, max_shard_size=shards[1])
    assert {*os.listdir(tmp_path / "used")} == {*os.listdir(tmp_path / "new"), "tokenizer.json"}


def test_the_wrong_way_back_raises(small, tmp_path):
    small.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="mismatch"):
        transformers.AutoModelForCausalLM.from_pretrained(tmp_path)


def test_pickled_copy_saves_its_own_values(small, tmp_path):
    other = pickle.loads(pickle.dumps(small))
    other.lm_head.cores[0].data.mul_(2)
    other.save_pretrained(tmp_path)
    assert torch.equal(from_pretrained(tmp_path)(IDS).logits, other(IDS).logits)


def test_dense_copy_is_an_ordinary_checkpoint(small, tmp_path):
    dense = to_dense(small)
    assert b"torchtr" not in pickle.dumps(dense)
    dense.save_pretrained(tmp_path)
    back = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(back(IDS).logits, small(IDS).logits)
    with pytest.raises(FileNotFoundError, match="dense one with transformers"):
        from_pretrained(tmp_path)


def test_gpt2_goes_back_to_its_transposed_layers():
    config = transformers.GPT2Config(vocab_size=53, n_embd=16, n_layer=1, n_head=2)
    model = transformers.GPT2LMHeadModel(config).eval()
    small, _ = compress(model, 1.05, include="*.c_fc")
    for each in (small, quantize(small)):
        dense = to_dense(each)
        assert list(map(type, dense.modules())) == list(map(type, model.modules()))
        torch.testing.assert_close(dense(IDS).logits, each(IDS).logits)


def test_trainer_checkpoints_and_resumes_a_tied_ring(small, tmp_path):
    pytest.importorskip("accelerate")

    def train(folder, resume=None):
        arguments = transformers.TrainingArguments(
            tmp_path / folder, max_steps=2, save_steps=1, learning_rate=0.01, use_cpu=True
        )
        data = [{"input_ids": ids, "labels": ids} for ids in IDS]
        trainer = transformers.Trainer(copy.deepcopy(small), arguments, train_dataset=data)
        trainer.train(resume_from_checkpoint=resume)
        return trainer.model.eval()(IDS).logits

    trained = train("run")
    assert not torch.allclose(trained, small(IDS).logits, atol=0.01)
    torch.testing.assert_close(from_pretrained(tmp_path / "run/checkpoint-2")(IDS).logits, trained)
    torch.testing.assert_close(train("again", str(tmp_path / "run/checkpoint-1")), trained)


@pytest.mark.parametrize("way", ["meta", "to_empty", "accelerate"])
def test_loads_without_the_dense_weights(small, way, tmp_path):
    save(small, tmp_path / "model")
    is_meta = way != "accelerate"
    with (
        torch.device("meta") if is_meta else pytest.importorskip("accelerate").init_empty_weights()
    ):
        empty = llama()
    if way == "to_empty":
        empty.to_empty(device="cpu").model.rotary_emb.inv_freq.fill_(7)
    assert torch.equal(load(empty, tmp_path / "model")(IDS).logits, small(IDS).logits)


def bert():
    sizes = {"hidden_size": 31, "intermediate_size": 37, "max_position_embeddings": 40}
    config = transformers.BertConfig(
        vocab_size=53, num_hidden_layers=1, num_attention_heads=1, initializer_range=0.2, **sizes
    )
    return transformers.BertModel(config).eval()


@pytest.mark.parametrize("as_tuple", [False, True])
def test_padding_does_not_change_the_fit(as_tuple):
    model, results = bert(), []
    batches = torch.randint(1, 53, (2, 16, 6))
    for surplus in (0, 34):
        # The padding id is an ordinary token here, so only the mask tells them apart.
        ids = torch.nn.functional.pad(batches, (0, surplus), value=5)
        mask = (torch.arange(6 + surplus) < 6).long().expand(16, -1)
        calibration = [
            (each, mask) if as_tuple else {"input_ids": each, "attention_mask": mask}
            for each in ids
        ]
        small, report = compress(
            model, 1.25, include=["*embeddings", "*.intermediate"], calibration=calibration
        )
        results.append((small(batches[1])[0], report.output_error))
    (bare, bare_error), (padded, padded_error) = results
    assert (padded - bare).norm() < 0.01 * bare.norm()
    assert padded_error == pytest.approx(bare_error, rel=0.01)


@pytest.mark.parametrize("labels", [torch.tensor([0, 1] * 4), IDS, IDS % 2])
def test_labels_are_not_taken_for_the_attention_mask(labels):
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(IDS, labels), batch_size=4)
    with pytest.raises(ValueError, match=r"attention_mask.*without labels"):
        compress(bert(), 2, calibration=loader)


@torch.no_grad()
def test_language_models_are_compared_by_their_probabilities():
    model = llama()
    batches = [{"input_ids": ids, "labels": ids} for ids in IDS.split(4)]
    small, report = compress(model, 1.3, include="lm_head", calibration=batches)
    new, old = (each(IDS[4:]).logits.softmax(-1).sqrt() for each in (small, model))
    assert report.output_error == pytest.approx(float((new - old).norm() / old.norm()), rel=1e-3)


@pytest.mark.parametrize("change", [lambda model: model, lambda model: quantize(model, 4)])
@pytest.mark.parametrize("name", ["c_attn", "attn.c_proj"])  # the second is square
def test_adapter_of_gpt2_is_merged_the_right_way_round(name, change):
    peft = pytest.importorskip("peft")
    config = transformers.GPT2Config(vocab_size=53, n_embd=17, n_layer=1, n_head=1)
    small, _ = compress(transformers.GPT2LMHeadModel(config), 1.003, include=f"*.{name}")
    lora = peft.LoraConfig(r=2, target_modules=[name], fan_in_fan_out=True, init_lora_weights=False)
    tuned = peft.get_peft_model(change(small), lora).eval()
    torch.testing.assert_close(to_dense(tuned).merge_and_unload()(IDS).logits, tuned(IDS).logits)


def t5():
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 127, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=53, decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config).eval()


@torch.no_grad()
def test_reading_the_dtype_of_a_weight_does_not_build_it():
    def operations(each):
        with FlopCounterMode(display=False) as counter:
            each(input_ids=IDS[:1, :1], decoder_input_ids=IDS[:1, :1])
        return counter.get_total_flops()

    model = t5()
    assert operations(compress(model, 1.2, include="*.wo")[0]) < operations(model)


@pytest.mark.parametrize("call", [functools.partial(compress, compression=2), quantize])
def test_missing_decoder_inputs_are_named(call):
    with pytest.raises(ValueError, match=r"calibration batch.*decoder_input_ids"):
        call(t5(), calibration=[{"input_ids": IDS}] * 2)


OWN_CODE = """
import transformers

class OwnConfig(transformers.LlamaConfig):
    model_type = "own_llama"

class OwnModel(transformers.LlamaForCausalLM):
    config_class = OwnConfig
"""


def test_code_in_the_folder_runs_only_if_it_is_trusted(small, tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "hf"))
    small.save_pretrained(tmp_path)
    (tmp_path / "own.py").write_text(OWN_CODE)
    config = json.loads((tmp_path / "config.json").read_text()) | {
        "model_type": "own_llama",
        "architectures": ["OwnModel"],
        "auto_map": {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnModel"},
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="trust_remote_code"):
        from_pretrained(tmp_path)
    back = from_pretrained(tmp_path, trust_remote_code=True)
    assert type(back).__name__ == "OwnModel"
    assert torch.equal(back(IDS).logits, small(IDS).logits)
