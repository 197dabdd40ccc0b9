import numpy as np
import pytest
import torch
from scipy.sparse.linalg import lsqr

from tests.helpers import astra, dense, distance, small_cone, small_scan, turn
from wtv_torch import (
    InputError,
    ParallelBeamGeometry,
    Projector,
    cgls,
    random_phantoms,
    reconstruct,
    reconstruct_scan,
    sirt,
)


def test_sirt_is_astras():
    geometry = ParallelBeamGeometry((32, 32), turn(20, 180, 1), 48)
    sinogram = Projector(geometry)(random_phantoms(1, 32)[0])
    grid, scanner = (
        astra.create_vol_geom(32, 32),
        astra.create_proj_geom("parallel", 1.0, 48, np.array(geometry.angles)),
    )
    image = astra.data2d.create("-vol", grid, 0)
    config = astra.astra_dict("SIRT") | {"ReconstructionDataId": image, "option": {"MinConstraint": 0}}
    config["ProjectorId"] = astra.create_projector("linear", scanner, grid)
    config["ProjectionDataId"] = astra.data2d.create("-sino", scanner, sinogram.numpy())
    astra.algorithm.run(astra.algorithm.create(config), 30)
    assert distance(sirt(Projector(geometry), sinogram, 30), astra.data2d.get(image)) < 1e-3


@pytest.mark.parametrize("projector", [small_scan(1, 10, 8)[0], Projector(small_cone(6, 5))], ids=["fan", "cone"])
def test_cgls_is_lsqr_on_each_weighted_problem(projector):
    sinograms, weights = torch.rand(2, 2, *projector.shapes[1], dtype=torch.float64)
    matrix, found = dense(projector, projector.shapes[0]), cgls(projector, sinograms, 4, ray_weights=weights)
    for image, sinogram, roots in zip(found, sinograms.flatten(1), weights.flatten(1).sqrt(), strict=True):
        expected = lsqr((roots[:, None] * matrix).numpy(), (roots * sinogram).numpy(), atol=0, btol=0, iter_lim=4)[0]
        assert distance(image.flatten(), expected) < 1e-8


@pytest.mark.parametrize("function", [sirt, cgls])
def test_they_are_methods_of_a_job_too(function):
    projector, _, sinogram = small_scan()
    result = reconstruct_scan(sinogram, geometry=projector.geometry, method=function.__name__, max_iterations=7)
    assert distance(result.image, function(projector, sinogram, 7)) < 1e-5
    assert result.figures["iterations"].tolist() == [7, 7]
    assert not function(projector, 0 * sinogram, 2).any()
    with pytest.raises(InputError, match="take no lam"):
        reconstruct(projector, sinogram, function.__name__, lam=1.0)
