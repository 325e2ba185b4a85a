import pytest

from jaxkf.support.memory import format_bytes, require_memory


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy():
    require_memory(1024, "A small job", "")
    with pytest.raises(MemoryError, match=r"The job needs about 4 PiB.*is available\. Split it\."):
        require_memory(4 * 1024**5, "The job", "Split it.")


def test_sizes_read_in_three_digits():
    assert [format_bytes(n) for n in (12, 1536, 2**30)] == ["12 bytes", "1.5 KiB", "1 GiB"]
