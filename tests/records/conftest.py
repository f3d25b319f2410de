import pytest

from cmm.errors import InputError
from cmm.records.read_record import read_record


@pytest.fixture
def write(tmp_path):
    """Save text, or a list of lines, and give the path."""

    def save(content, name="trace.csv", encoding="utf-8"):
        text = content if isinstance(content, str) else "".join(f"{line}\n" for line in content)
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture
def refusal():
    """The message with which a file is refused, which must name that file."""

    def message(path, **options):
        with pytest.raises(InputError) as caught:
            read_record(path, **options)
        assert str(path) in str(caught.value)
        return str(caught.value)

    return message
