import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.orbits.chords import ELLIPSOIDS, chords, voxels
from tests.helpers import distance, turn
from wtv_torch import (
    ConeBeamGeometry,
    FanBeamGeometry,
    InputError,
    ParallelBeamGeometry,
    Projector,
    VectorGeometry,
    from_astra,
    to_astra,
)
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.geometry.volume import slab_for

FAN = FanBeamGeometry((20, 24), turn(7), 40, 1.3, 60.0, 25.0, pixel_size=0.9, detector_offset=1.7)
PARALLEL = ParallelBeamGeometry((20, 24), turn(7), 40, 0.8, detector_offset=-2.0)
CONE = ConeBeamGeometry(**FAN.as_dict(), detector_rows=14, row_spacing=1.1, row_offset=2.0, slices=9, slice_offset=1.0)


def shaken(geometry, amount=0.1):
    vectors = geometry.to_vectors()
    return VectorGeometry.of(geometry, vectors + amount * np.random.default_rng(0).normal(size=vectors.shape))


@pytest.mark.parametrize("circle", [FAN, PARALLEL, CONE], ids=["fan", "parallel", "cone"])
def test_a_circle_given_as_vectors_is_known_and_takes_the_circles_kernels(circle):
    given = VectorGeometry.of(circle, circle.to_vectors().astype("float32"))
    image = torch.rand(Projector(circle).shapes[0])
    assert type(Projector(given).backend_for(image).geometry) is type(circle)
    assert distance(Projector(given)(image), Projector(circle)(image)) < 1e-5
    nearly = shaken(circle, 1e-3)
    assert nearly.circle is None
    assert distance(Projector(nearly)(image), Projector(circle)(image)) < 0.02
    assert pickle.loads(pickle.dumps(nearly)) == nearly != given


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize(("rise", "lean"), [(9, 0), (0, 35), (-4, 70)])
def test_projections_are_the_chords_of_ellipsoids(beam, rise, lean):
    circle = FanBeamGeometry((1, 1), turn(5), 1, 3.0, 200.0, 100.0)
    circle = circle if beam == "cone" else ParallelBeamGeometry((1, 1), turn(5), 1, 2.0)
    vectors = orbit_vectors(circle, 2.5, 1.0, rise, lean)
    geometry = VectorGeometry((128, 128), vectors, 30, beam, 0.5, detector_rows=28, slices=100, slice_offset=1.0)
    # A cell is the mean over its area, or a ray that grazes the rim would decide.
    found = Projector(geometry.with_cells(90, 1 / 3).with_rows(84, 1 / 3))(voxels(geometry, ELLIPSOIDS))
    found = torch.nn.functional.avg_pool2d(found.transpose(0, 1), 3).transpose(0, 1)
    assert distance(found, chords(geometry, ELLIPSOIDS, 3)) < 0.01


@pytest.mark.parametrize("circle", [FAN, PARALLEL], ids=["fan", "parallel"])
def test_shaken_slices_match_astra(circle):
    astra = pytest.importorskip("astra")
    geometry, image = shaken(circle), torch.zeros(20, 24)
    image[3:15, 5:11] = image[11:15, 5:20] = 1
    scanner, grid = to_astra(geometry)
    kind = "line_fanflat" if circle is FAN else "line"
    theirs = astra.create_sino(image.numpy(), astra.create_projector(kind, scanner, grid))[1]
    assert distance(Projector(geometry)(image), torch.from_numpy(theirs)) < 0.06
    assert np.allclose(from_astra(scanner, grid).vectors, geometry.vectors)


def test_cones_go_to_astra_and_back():
    astra = pytest.importorskip("astra")
    centred = replace(CONE, detector_offset=0, row_offset=0)
    scanner, grid = to_astra(centred)
    assert scanner["type"] == "cone"
    assert np.allclose(astra.geom_2vec(scanner)["Vectors"], centred.to_vectors())
    assert astra.geom_size(grid) == centred.volume_shape
    assert astra.geom_size(scanner) == centred.projection_shape
    for geometry in centred, CONE, shaken(CONE):
        back = from_astra(*to_astra(geometry))
        assert (type(back), back.volume_shape, back.slice_offset) == (type(geometry), (9, 20, 24), pytest.approx(1))
        assert np.allclose(back.to_vectors(), geometry.to_vectors())
    stack = from_astra(
        astra.create_proj_geom("parallel3d", 1, 1, 9, 40, np.array(turn(7))), astra.create_vol_geom(20, 24, 9)
    )
    volume, slices = torch.rand(9, 20, 24), ParallelBeamGeometry((20, 24), turn(7), 40)
    assert distance(Projector(stack)(volume), Projector(slices)(volume)) < 1e-5


@pytest.mark.parametrize("circle", [FAN, PARALLEL, CONE], ids=["fan", "parallel", "cone"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_derivative_in_the_vectors_matches_finite_differences(circle, adjoint):
    vectors = torch.tensor(shaken(circle).vectors, requires_grad=True)
    given, weights = (torch.rand(2, *shape).double() for shape in Projector(circle).shapes[:: -1 if adjoint else 1])

    def loss(values):
        projector = Projector(VectorGeometry.of(circle, values))
        return (weights * (projector.adjoint if adjoint else projector)(given)).sum()

    (gradient,), step = torch.autograd.grad(loss(vectors), vectors), 1e-8 * torch.randn_like(vectors)
    change = (loss(vectors.detach() + step) - loss(vectors.detach() - step)) / 2
    assert float(change) == pytest.approx(float((gradient * step).sum()), rel=1e-3)


def test_the_default_grid_holds_a_helix_and_a_slab_takes_only_the_views_that_see_it():
    circle = FanBeamGeometry((1, 1), np.linspace(0, 16 * np.pi, 161), 1, 2.0, 100.0, 100.0)
    helix = VectorGeometry((1, 1), orbit_vectors(circle, 2.0, 0, 10, 0), 32, detector_rows=12).covering()
    assert helix.volume_shape == (8 * 10 + 12, 32, 32)
    assert helix.views_a_point in (24, 25)
    slab, volume = slab_for(helix, 12, range(40, 44)), torch.zeros(helix.volume_shape)
    volume[40:44, 8:24, 8:24] = 1
    whole = Projector(helix)(volume)
    assert len(slab.views) < 161 / 2
    assert len(slab.solved) < 92 * 0.6
    part = Projector(slab.geometry_in(helix))(volume[slab.solved.start : slab.solved.stop])
    assert float(part.sum()) == pytest.approx(float(whole.sum()), rel=1e-5)


@pytest.mark.parametrize(
    ("columns", "values", "words"),
    [
        (4, np.nan, "not finite in view 3"),
        (slice(6, 12), [1, 2, 0, 2, 4, 0], "steps are parallel, or 0, in view 3"),
        (slice(0, 3), [1, 2, 0], "source is inside the image in view 3"),
        (slice(0, 12), [0, -50, 0, 0, 50, 0, 0, 1, 0, 0, 0, 1], "run along the panel in view 3"),
    ],
)
def test_bad_vectors_are_refused_by_their_view(columns, values, words):
    vectors = CONE.to_vectors()
    vectors[3, columns] = values
    with pytest.raises(InputError, match=words):
        VectorGeometry.of(CONE, vectors)


def test_a_projector_follows_vectors_that_an_optimiser_changes():
    fan, image = FanBeamGeometry.standard(16, 9), torch.rand(16, 16)
    vectors = torch.tensor(fan.to_vectors(), requires_grad=True)
    projector = Projector(VectorGeometry.of(fan, vectors))
    before = projector(image).detach()
    with torch.no_grad():
        vectors[:, 2:4] += 3 * vectors[:, 4:]
    assert distance(projector(image)[:, :-3], before[:, 3:]) < 1e-5
