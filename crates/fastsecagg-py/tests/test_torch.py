"""Real PyTorch models as updates, as files, and as the place for a result."""

import json
import re
from pathlib import Path

import fastsecagg as fsa
import numpy as np
import pytest

torch = pytest.importorskip("torch")

ROOT = Path(__file__).resolve().parents[3]


def tied(dtype=torch.float32):
    """Tied weights, a counter without dimensions, a mask, and tensors that only look tied."""
    model = torch.nn.ModuleDict(
        {
            "embed": torch.nn.Embedding(4, 2),
            "norm": torch.nn.BatchNorm1d(2),
            "head": torch.nn.Linear(2, 4, bias=False),
        }
    ).to(dtype)
    model.head.weight = model.embed.weight
    model.register_buffer("mask", torch.tensor([True, False]))
    model.register_buffer("transposed", torch.zeros(2, 3).T)
    model.register_buffer("empty", torch.zeros(0))
    model.register_buffer("also_empty", torch.zeros(0))
    return model


def gpt2():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=64, n_positions=8, n_embd=8, n_layer=2, n_head=2)
    return transformers.GPT2LMHeadModel(config)


def mean_of(pool, updates):
    with fsa.Server(len(updates), updates[0], listen="127.0.0.1:0", aggregate="mean") as server:
        clients = [pool.submit(fsa.Client(server.address).aggregate, update) for update in updates]
        outcome = server.aggregate()
    for client in clients:
        client.result()
    return outcome.result


@pytest.mark.parametrize(("build", "copy"), [(tied, "head.weight"), (gpt2, "lm_head.weight")])
def test_modules_are_averaged_and_loaded(pool, build, copy):
    models = [build() for _ in range(3)]
    states = [model.state_dict() for model in models]
    result = mean_of(pool, models)
    assert list(result) == [name for name in states[0] if name != copy]
    assert list(mean_of(pool, states)) == list(states[0])

    target = build()
    fsa.load_into(target, result)
    for name, tensor in target.state_dict().items():
        expected = sum(state[name].double() for state in states) / 3
        torch.testing.assert_close(tensor.double(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("as_state", [False, True])
def test_loading_keeps_types_ties_and_the_rest(as_state):
    model = tied(torch.bfloat16)
    weight = model.embed.weight
    result = {
        "head.weight": np.zeros((4, 2)),
        "embed.weight": np.broadcast_to(np.array(1.5, ">f4"), (4, 2)),
        "norm.num_batches_tracked": np.array(6.9),
        "mask": np.array([True, False])[::-1],
    }
    fsa.load_into(model.state_dict() if as_state else model, result)
    assert model.head.weight is model.embed.weight is weight
    assert weight.dtype == torch.bfloat16 and weight.requires_grad and (weight == 1.5).all()
    assert model.norm.num_batches_tracked.item() == 7
    assert model.mask.tolist() == [False, True]
    assert (model.norm.weight == 1).all()

    fsa.load_into(model, {"head.weight": np.zeros((4, 2))})
    weight.sum().backward()
    assert not weight.any() and weight.grad.all()


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"other": np.zeros(2)}, "not in the model"),
        ({"head.weight": np.zeros(2)}, "has shape"),
        ({"norm.bias": np.array(["a", "b"])}, "has the type"),
        ({"norm.num_batches_tracked": np.array(2**63, np.uint64)}, "does not fit"),
        ({"norm.num_batches_tracked": np.array(np.nan)}, "does not fit"),
    ],
)
def test_a_wrong_result_changes_nothing(wrong, cause):
    model = tied()
    with pytest.raises(fsa.InputError, match=cause):
        fsa.load_into(model, {"embed.weight": np.zeros((4, 2)), **wrong})
    assert model.embed.weight.all()


def test_models_without_values_and_missing_results_are_refused():
    for model in [torch.nn.Linear(1, 1, device="meta"), torch.nn.LazyLinear(1)]:
        with pytest.raises(fsa.InputError, match="materialize"):
            fsa.load_into(model, {"bias": np.zeros(1)})
    with pytest.raises(fsa.InputError, match="no model to load"):
        fsa.load_into(tied(), None)


@pytest.mark.parametrize("build", [tied, gpt2])
@pytest.mark.parametrize("source", ["docs/inputs.md", "crates/fastsecagg-tensor/src/files/mod.rs"])
def test_the_advice_for_pickles_works(tmp_path, monkeypatch, build, source):
    saving = pytest.importorskip("safetensors.torch")
    text = re.sub(r"\\\n *", "", (ROOT / source).read_text()).replace('\\"', '"')
    advice = re.search(r'(?s)safetensors\.torch\.save_file\(.*?"\s*\)', text).group()
    model = build()
    monkeypatch.chdir(tmp_path)
    exec(advice, {"safetensors": pytest.importorskip("safetensors"), "model": model})
    torch.testing.assert_close(saving.load_file("update.safetensors"), dict(model.state_dict()))


def test_the_binaries_read_shards(tmp_path, serve, start):
    model = gpt2()
    model.save_pretrained(tmp_path, max_shard_size="3KB")
    index = tmp_path / "model.safetensors.index.json"
    assert len(set(json.loads(index.read_text())["weight_map"].values())) > 1

    server, address = serve("--clients", 3, "--template", index, "--output", "sum.npz")
    for _ in range(3):
        start("fastsecagg-client", "--server", address, "--input", index)
    assert server.wait() == 0
    target = gpt2()
    fsa.load_into(target, {name: sum / 3 for name, sum in np.load(tmp_path / "sum.npz").items()})
    torch.testing.assert_close(target.state_dict(), model.state_dict(), atol=1e-5, rtol=0)
