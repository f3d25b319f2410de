import pytest
import xarray as xr

from cmm.errors import cause_of
from cmm.runtime.files import write_netcdf, write_text


@pytest.mark.parametrize(("write", "content"), [(write_text, ""), (write_netcdf, xr.Dataset())])
def test_an_error_names_the_users_file_and_not_the_temporary_one(tmp_path, write, content):
    (tmp_path / "out.nc").mkdir()
    path = str(tmp_path / "out.nc")
    with pytest.raises(OSError) as raised:
        write(content, path)
    assert path in cause_of(raised.value) and "partial" not in cause_of(raised.value)
