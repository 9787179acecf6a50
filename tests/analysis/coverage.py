"""How often the interval from `sample` and `assess` holds the true area of loss."""

from canopycube.analysis.accuracy.assessment import assess_rows
from canopycube.analysis.accuracy.sampling import allocate, draw
from canopycube.analysis.accuracy.strata import Census, Theme
from canopycube.analysis.windows import grid_of
from canopycube.geo.areas import pixel_hectares
from canopycube.io.text import Row


def covered_share(cube, truth, samples, period=None):
    """`truth` holds each pixel's true class, by name."""
    cube = cube[["change", "loss_likelihood"]].compute()
    true_ha = pixel_hectares(grid_of(cube))[(truth == "loss") & cube.change.isel(period=0).notnull().to_numpy()].sum()
    census = Census.taken(cube, Theme.chosen(cube, period=period))
    held = 0
    for seed in range(samples):
        points = draw(census, allocate(census), seed)
        labelled = points.assign(reference=truth[points["row"], points["col"]]).astype(str)
        rows = [Row(cells) for cells in labelled.to_dict("records")]
        for line, row in enumerate(rows, 2):
            row.line = line
        loss = assess_rows(rows, census, census)["classes"]["loss"]["area_ha"]
        held += abs(loss["value"] - true_ha) <= loss["ci95"]
    return held / samples
