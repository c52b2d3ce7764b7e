import pytest

from jaxcs import read_study


@pytest.fixture
def read(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return lambda matrix, sheet=None, **options: read_study(
        write("matrix.csv", matrix), sheet and write("sheet.csv", sheet), **options
    )
