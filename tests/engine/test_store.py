"""Kernels on disk, in the folder of JAX's cache."""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from jaxkf.engine.fused import native, store


@pytest.fixture
def folder(tmp_path):
    usual = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxkf-kernels"
    jax.config.update("jax_compilation_cache_dir", usual)


def answer(number):
    engine = native.load(f"define i64 @answer() {{\nret i64 {number}\n}}")
    return ctypes.CFUNCTYPE(ctypes.c_int64)(engine.get_function_address("answer"))()


def test_code_is_compiled_once_for_each_source_and_processor(folder, monkeypatch):
    assert [answer(1), answer(2)] == [1, 2]
    assert len(list(folder.iterdir())) == 2
    with monkeypatch.context() as patch:
        patch.setattr(native.binding().TargetMachine, "emit_object", None)
        assert [answer(1), answer(2)] == [1, 2]
    monkeypatch.setattr(native, "host", lambda: ("generic", ""))
    assert answer(1) == 1
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    answer(7)
    (path,) = folder.iterdir()
    path.write_bytes(damage(whole := path.read_bytes()))
    assert answer(7) == 7
    assert path.read_bytes() == whole


def test_a_file_under_another_kernels_name_is_not_used(folder):
    answer(1), answer(2)
    first, second = folder.iterdir()
    second.write_bytes(first.read_bytes())
    assert [answer(1), answer(2)] == [1, 2]


def test_the_longest_unused_go_first(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    for name in "ab":
        store.kept(lambda: bytes(1000), name)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    store.kept(pytest.fail, "a")
    store.kept(lambda: bytes(1000), "c")
    found = [store.kept(lambda: b"anew", name) for name in "acb"]
    assert found == [bytes(1000), bytes(1000), b"anew"]


def test_racing_writers_each_get_their_code(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 250_000)
    codes = [bytes([k % 5]) * 100_000 for k in range(200)]
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda code: store.kept(lambda: code, code[0]), codes)
    assert list(found) == codes


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file in its place")
    assert answer(3) == 3


@pytest.mark.parametrize("place", [None, "gs://bucket/cache"])
def test_nothing_is_kept_without_a_local_folder(folder, place, monkeypatch):
    monkeypatch.chdir(folder.parent)
    jax.config.update("jax_compilation_cache_dir", place)
    assert answer(4) == 4
    assert not list(folder.parent.iterdir())
