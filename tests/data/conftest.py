import pytest


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8", name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / name

    return write
