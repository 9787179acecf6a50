from unittest import mock

import dask
import xarray as xr
from distributed import Client

from canopycube.analysis.windows import map_windows
from canopycube.geo.boxes import Box


def test_large_results_fill_the_cluster_of_the_scheduler_option():
    cube = xr.Dataset({"layer": (("y", "x"), [[0]])})
    client = mock.Mock(Client, **{"nthreads.return_value": {"one": 10, "other": 15}})
    with dask.config.set(scheduler=client), mock.patch.object(dask, "compute", return_value=[]) as computed:
        list(map_windows(cube, print, [(Box.whole((1, 1)), None)] * 60, large_results=True))
    assert [len(call.args) for call in computed.call_args_list] == [50, 10]
