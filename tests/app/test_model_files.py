import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.app import disk
from jaxkf.app.model_files import DataLayout, read_model_file, to_bytes

# Written by the first release. It must open in every later one, so it is never edited.
FORMAT_1 = Path(__file__).with_name("format_1.toml")
SMALLEST = "format = 1\nA = 1\nC = 1\nQ = 2\nR = 3\n"


def assert_identical(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert (a.dtype, a.shape, a.weak_type) == (b.dtype, b.shape, b.weak_type)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


@pytest.fixture
def loaded(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        return kf.load(tmp_path / "m.toml")

    return load


def test_the_stored_file_of_format_1_opens():
    model, cost, data = read_model_file(FORMAT_1)
    expected = kf.ContinuousLinearGaussian(
        A=np.array([[[0, 1], [0, -0.1]], [[0, 1], [-1e-300, -(0.1 + 0.2)]]]),
        C=[[1, 0]],
        Q=np.diag([0.25, 1e22]),
        R=kf.PerStep([1, 2, 3]),
        m0=[1.5, -2.5],
        P0=np.diag([0, 4]),
        B=[[0], [0.5]],
        D=0.125,
        state_offset=[0, -9.81],
        obs_offset=kf.PerStep([0.1, 0.2, 0.3]),
        diffuse=[True, False],
        state_names=["höhe", 'rate "raw"'],
        obs_noise="variance",
    )
    assert_identical(model, expected)
    weights = dict(state=2, input=[[0.1]], cross=[[0.01], [0]], terminal=3, discount=0.95)
    assert_identical(cost, kf.QuadraticCost(**weights))
    names = ("when", ("height",), ("thrust",), "probe", ("a", "b"), "10 seconds", "seconds")
    assert data == DataLayout(*names)
    assert to_bytes(read_model_file(FORMAT_1)).decode() == FORMAT_1.read_text(encoding="utf-8")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_bit_comes_back(dtype, tmp_path):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return (rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, shape)).astype(dtype)

    # The shortest digits of 7.038531e-26 give another float32 when read through a float64.
    hard = np.array([0x15AE43FD, 0x15AE43FE], np.uint32).view(np.float32).astype(dtype)
    model = kf.LinearGaussian(
        A=kf.PerStep(draw(3, 1, 4, 2, 2)),
        C=draw(2, 1, 2),
        Q=np.eye(2, dtype=dtype),
        R=dtype(1),
        S=np.array([[0.5], [-0.0]], dtype),
        m0=hard,
        P0=np.eye(2, dtype=dtype) / 3,
        B=draw(2, 3),
        state_names=["a\\b\n\x7f", "速度 \U0001f697"],
    )
    cost = kf.QuadraticCost(state=kf.PerStep(np.abs(draw(4))), input=dtype(0.1))
    kf.save(tmp_path / "m.toml", model, cost=cost)
    assert_identical(kf.load(tmp_path / "m.toml"), model)
    assert_identical(kf.load_cost(tmp_path / "m.toml"), cost)


def test_a_model_of_python_numbers_still_follows_the_data(tmp_path):
    model = kf.LinearGaussian(A=0.1, C=1, Q=2, R=3)
    kf.save(str(tmp_path / "m.toml"), model)
    assert_identical(kf.load(tmp_path / "m.toml"), model)


def test_a_named_model_is_saved_as_its_matrices(tmp_path):
    kf.save(tmp_path / "m.toml", kf.models.local_level(level_variance=2, noise_variance=3))
    expected = kf.LinearGaussian(A=1, C=1, Q=2, R=3, state_names=["level"])
    assert_identical(kf.load(tmp_path / "m.toml"), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_written_by_hand(loaded, encoding):
    text = "format = 1 # Größe\r\nA = [[1, 1], [0, 1]]\r\nC = [[1, 0]]\r\nQ.diagonal = [1, 2]\r\n"
    model = loaded(text + "R = {per_step = [4, 5]}\r\nP0 = 9", encoding)
    fields = dict(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[[1, 0], [0, 2]], R=kf.PerStep([4, 5]), P0=9)
    assert_identical(model, kf.LinearGaussian(**fields))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovelty = 1", "format 2, which is newer.*Upgrade"),
        ("format = 1", "format = 7\n?!", "format 7, which is newer"),
        ("format = 1", "", "format is missing"),
        ("format = 1", "format = true", "format must be a whole number"),
        ("Q = 2", "", "key Q is missing"),
        ("Q = 2", "q = 2", "q is not a key.*Did you mean Q"),
        ("Q = 2", "Q = -2", "Q must be positive semidefinite"),
        ("Q = 2", "Q = nan", "Q must be finite"),
        ("Q = 2", "Q = 2,5", "key Q.*decimal point"),
        ("Q = 2", "Q = .5", "key Q.*digit on both sides"),
        ("Q = 2", 'Q = "2"', "Q must be a number.*without quotes"),
        ("Q = 2", "Q = [[true]]", r"Q\[0\]\[0\] must be a number"),
        ("Q = 2", "Q = []", "Q is an empty list"),
        ("Q = 2", "Q = [1, 2]", r"Q must have shape.*use Q\.diagonal for a diagonal matrix\.$"),
        ("Q = 2", "Q.perstep = [1, 2]", "Q.per_step and Q.diagonal"),
        ("Q = 2", "Q = " + "[" * 40 + "1" + "]" * 40, "Q is nested too deeply.*12 levels"),
        ("Q = 2", "Q = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("Q = 2", "Q = 1e60\nprecision = 'float32'", "Q holds a number that is too large"),
        ("A = 1", "A = [[1, 0], [1]]", r"A\[1\] has shape \(1,\)"),
        ("C = 1", "C = [[1, 0]]", "C must have shape"),
        ("R = 3", "R = 3\nkind = 'hybrid'", "kind must be"),
        ("R = 3", "R = 3\nobs_noise = 'variance'", "obs_noise belongs"),
        ("R = 3", "R = 3\ndiffuse = 'yes'", "diffuse must be true"),
        ("R = 3", "R = 3\nstate_names = 'x'", "state_names must be a list"),
        ("R = 3", "[cost]\nR = 3", "cost.R is not a key.*above the first"),
        ("R = 3", "R = 3\n[cost]\nstate = 1", "cost.input is missing"),
        ("R = 3", "R = 3\n[data]\ncolumns = ['a', 'b']", "data.columns has 2 names"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_reported_with_its_key(loaded, old, new, message):
    with pytest.raises(ValueError, match=rf"m\.toml: .*{message}"):
        loaded(SMALLEST.replace(old, new))


def test_names_in_an_unknown_code_page_are_refused(loaded):
    with pytest.raises(ValueError, match="not UTF-8"):
        loaded(SMALLEST + "state_names = ['höhe']", "cp1252")


def test_cutting_float64_draws_a_warning():
    with jax.enable_x64(False), pytest.warns(kf.JaxkfWarning, match="cut it to float32"):
        kf.load(FORMAT_1)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path, monkeypatch):
    path, model = tmp_path / "m.toml", kf.LinearGaussian(A=1, C=1, Q=2, R=3)
    path.write_text("old")
    with pytest.raises(TypeError, match="path comes first"):
        kf.save(model, path)
    with pytest.raises(ValueError, match="no value yet"):
        kf.save(path, kf.models.local_level())
    with pytest.raises(ValueError, match="A must be finite"):
        kf.save(path, jax.tree.map(lambda array: np.full(array.shape, np.nan), model))
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(lambda model: kf.save(path, model), model)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*m\.toml"):
        kf.save(path, model)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("m.toml", "old")]


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "m.toml", "wb") as stream:
        stream.truncate(disk.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        kf.load(tmp_path / "m.toml")


@pytest.mark.slow
def test_files_need_neither_pandas_nor_matplotlib(tmp_path):
    script = f"""
import sys
sys.modules.update(pandas=None, matplotlib=None)
import jaxkf as kf
from jaxkf.app.command.main import run
kf.save({str(tmp_path / "m.toml")!r}, kf.LinearGaussian(A=1, C=1, Q=2, R=3))
print(kf.load({str(tmp_path / "m.toml")!r}).Q.item())
sys.exit(run(["fit", "nile.csv", "--model", "local-level"]))
"""
    root = Path(kf.__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "2.0\n")
    assert done.stderr.count("\n") == 1
    assert 'pip install "jaxkf[cli]"' in done.stderr
