import pytest


@pytest.fixture
def table_file(tmp_path):
    """Write a table's text or bytes, and give its path."""

    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
