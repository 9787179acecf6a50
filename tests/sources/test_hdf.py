import sys

import pytest

from canopycube.errors import InputError
from canopycube.sources.modis import hdf


def test_where_pyhdf_is_missing_a_file_is_refused_and_not_taken_for_damaged(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhdf.error", None)
    with pytest.raises(InputError, match=r"cover\.hdf: HDF4 files need pyhdf.*Use GeoTIFFs"):
        hdf.hdf_datasets("/maps/cover.hdf")
