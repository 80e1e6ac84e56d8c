"""The binaries against NumPy, pandas and the safetensors package, which make and read the files."""

import json

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file, save_file

TYPES = ["bool", "float16", "float32", "float64"] + [
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
]


@pytest.fixture
def aggregate(start, serve, tmp_path):
    def run(inputs, output, *flags, weights=None):
        server, address = serve(
            "--clients",
            len(inputs),
            "--template",
            inputs[0],
            "--output",
            output,
            "--report",
            "r.json",
            *flags,
        )
        for path, weight in zip(inputs, weights or [1] * len(inputs), strict=True):
            start("fastsecagg-client", "--server", address, "--input", path, "--weight", weight)
        assert server.wait() == 0
        return json.loads((tmp_path / "r.json").read_text())

    return run


@pytest.mark.parametrize("output", ["mean.npz", "mean.safetensors"])
def test_names_shapes_and_types_survive(aggregate, tmp_path, output):
    shapes = [(2, 3), (), (0,), (3, 1, 2)]
    model = {
        f"layer.{name}": (np.arange(np.prod(shapes[i % 4], dtype=int)) + 1)
        .astype(name)
        .reshape(shapes[i % 4])
        for i, name in enumerate(TYPES)
    }
    np.savez(tmp_path / "a.npz", **model)
    swapped = {
        name: np.array(value.astype(value.dtype.newbyteorder(">")), order="F")
        for name, value in reversed(model.items())
    }
    np.savez_compressed(tmp_path / "b.npz", **swapped)
    save_file(model, tmp_path / "c.safetensors")
    aggregate(["a.npz", "b.npz", "c.safetensors"], output, "--aggregate", "mean")

    result = (np.load if output.endswith("npz") else load_file)(tmp_path / output)
    assert list(result) == list(model) if output.endswith("npz") else set(result) == set(model)
    for name, value in model.items():
        np.testing.assert_array_equal(result[name], value, strict=True)


def test_bfloat16_survives_in_safetensors(aggregate, tmp_path):
    for index in range(3):
        save_file(
            {"w": np.array([index, -2.5], ml_dtypes.bfloat16)}, tmp_path / f"{index}.safetensors"
        )
    aggregate(
        [f"{index}.safetensors" for index in range(3)], "mean.safetensors", "--aggregate", "mean"
    )
    result = load_file(tmp_path / "mean.safetensors")["w"]
    assert result.dtype == ml_dtypes.bfloat16 and result.tolist() == [1, -2.5]


@pytest.mark.parametrize("output", ["sum.npy", "sum.csv"])
def test_text_from_numpy_and_pandas_sums_like_npy(aggregate, tmp_path, output):
    matrix = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    with open(tmp_path / "v3.npy", "wb") as file:
        np.lib.format.write_array(file, matrix, version=(3, 0))
    np.savetxt(tmp_path / "plain.txt", matrix, header="weights")
    frame = pd.DataFrame(matrix)
    frame.to_csv(tmp_path / "indexed.csv")
    frame.to_csv(tmp_path / "numbered.csv", index=False)
    frame.to_csv(
        tmp_path / "german.CSV", sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"
    )
    frame.to_csv(
        tmp_path / "unicode.tsv", sep="\t", encoding="utf-16", header=list("abc"), index=False
    )
    report = aggregate(
        ["v3.npy", "plain.txt", "indexed.csv", "numbered.csv", "german.CSV", "unicode.tsv"], output
    )
    result = (
        np.load(tmp_path / output)
        if output.endswith("npy")
        else np.loadtxt(tmp_path / output, delimiter=",")
    )
    assert result.shape == (4, 3) and np.abs(result - 6 * matrix).max() <= report["error_bound"]


def resnet18(rng, steps):
    model = {}

    def convolution(name, outputs, inputs, size):
        model[f"{name}.weight"] = rng.standard_normal((outputs, inputs, size, size), np.float32) / 8
        for part in ("weight", "bias", "running_mean", "running_var"):
            model[f"{name}.bn.{part}"] = rng.random(outputs, np.float32)
        model[f"{name}.bn.num_batches_tracked"] = np.array(steps, np.int64)

    convolution("stem", 64, 3, 7)
    for layer, (inputs, outputs) in enumerate([(64, 64), (64, 128), (128, 256), (256, 512)]):
        for index in range(4):
            convolution(f"layer{layer}.{index}", outputs, outputs if index else inputs, 3)
        if inputs != outputs:
            convolution(f"layer{layer}.down", outputs, inputs, 1)
    return {
        **model,
        "fc.weight": rng.random((1000, 512), np.float32),
        "fc.bias": np.zeros(1000, np.float32),
    }


def test_a_resnet18_from_ten_weighted_clients_matches_the_plain_mean(aggregate, tmp_path):
    rng, weights, plain = (
        np.random.default_rng(1),
        [1, 10, 1000, 60_000, 5, 777, 2, 31_000, 64, 9],
        {},
    )
    for index, weight in enumerate(weights):
        model = resnet18(rng, 5000 + 37 * index)
        save_file(model, tmp_path / f"{index}.safetensors")
        for name, value in model.items():
            plain[name] = plain.get(name, 0) + value.astype(np.float64) * weight / sum(weights)
    assert sum(value.size for value in model.values()) > 11_600_000

    inputs = [f"{index}.safetensors" for index in range(10)]
    report = aggregate(
        inputs, "mean.safetensors", "--aggregate", "mean", "--max-weight", 60_000, weights=weights
    )
    assert report["total_weight"] == sum(weights) and report["error_bound"] < 4e-6
    mean = load_file(tmp_path / "mean.safetensors")
    for name, value in model.items():
        assert (mean[name].dtype, mean[name].shape) == (value.dtype, value.shape)
        bound = (
            0.5 if value.dtype == np.int64 else report["error_bound"] + 2**-24 * np.abs(plain[name])
        )
        assert np.all(np.abs(mean[name] - plain[name]) <= bound), name
    for path in tmp_path.glob("*.safetensors"):
        path.unlink()
