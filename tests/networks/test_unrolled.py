"""The unrolled network, its trust network, and the one convex problem that they make."""

from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from torch.nn.functional import conv2d
from torch.utils.data import DataLoader

from lightning_modules import ReconstructionModule
from tests.helpers import (
    BEAMS,
    cvxpy,
    dense,
    difference_matrices,
    disc_image,
    disc_sinogram,
    distance,
    ellipsoid_volume,
    noisy_chords,
    small_cone,
    small_scan,
    turn,
    with_beam,
)
from wtv_torch import (
    FanBeamGeometry,
    InputError,
    Measurement,
    ParallelBeamGeometry,
    Projector,
    load_model,
    random_phantoms,
    reconstruct,
    reconstruct_scan,
    simulate,
)
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.native.convolution import plain_convolution
from wtv_torch.networks.evidence import PIXELS_AT_ONCE
from wtv_torch.operators.ramp_adjoint import RampAdjoint
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.simulation.objects import random_object
from wtv_torch.simulation.structures import random_structures
from wtv_torch.simulation.textures import places
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.solve import minimise

MODEL = load_model("unrolled")


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("arc_deg", [220, 360])
def test_the_ramp_and_the_adjoint_give_a_disc_its_density(beam, arc_deg):
    fan = FanBeamGeometry((48, 48), turn(120, arc_deg), 96, 0.02, 4.0, 1.0, pixel_size=0.03)
    geometry, disc = with_beam(fan, beam), ((0.1, -0.2), 0.4)
    sinogram = disc_sinogram(geometry, *disc)[None]
    assert distance(RampAdjoint(Projector(geometry), sinogram).sharp(sinogram)[0], disc_image(geometry, *disc)) < 0.12


def test_the_convolution_with_no_bias_is_torchs():
    arguments = [torch.randn(shape, requires_grad=True) for shape in ((2, 16, 7, 10), (32, 16, 3, 3))]
    found, expected = plain_convolution(*arguments), conv2d(*arguments, padding=1)
    given = torch.randn_like(expected)
    for pair in (
        (found, expected),
        *zip(*(torch.autograd.grad(each, arguments, given) for each in (found, expected)), strict=True),
    ):
        assert distance(*pair) < 1e-5


def test_the_result_is_the_minimiser_of_the_problem_that_the_networks_state():
    projector, _, sinogram = small_scan(1, size=12, views=8, noise=0.03, dtype=torch.float64)
    result = reconstruct(projector, sinogram, model=MODEL, check=False, tolerance=1e-6)
    trust = MODEL.trust(Measurement(projector, sinogram), result.guess)
    cells, image = sinogram.shape[-1], cvxpy.Variable(144, nonneg=True)
    ramp = DetectorFilter.ramp(projector.geometry)(torch.eye(cells, dtype=torch.float64)).numpy()
    covariance = np.eye(cells) + float(trust.smooth_error) * (np.linalg.inv(ramp) - np.eye(cells))
    whitening = np.kron(np.eye(8), np.linalg.inv(np.linalg.cholesky(covariance)))
    misfit = whitening @ (dense(projector, (12, 12)).numpy() @ image - trust.sinogram.flatten().numpy())
    steps = [each @ (image - trust.anchor.flatten().numpy()) for each in difference_matrices(12, 12)]
    # A step along the field f shrinks by 1 / sqrt(1 + |f|^2), and one across it stays.
    field = trust.edges[0].flatten(1).numpy()
    sizes = np.linalg.norm(field, axis=0)
    units = field / sizes.clip(min=1e-300)
    spared = cvxpy.multiply(1 - 1 / np.hypot(1, sizes), sum(map(cvxpy.multiply, units, steps)))
    steps = cvxpy.vstack([step - cvxpy.multiply(unit, spared) for step, unit in zip(steps, units, strict=True)])
    penalty = (trust.lam * trust.weights).flatten().numpy() @ cvxpy.norm(steps, axis=0)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(misfit) / 2 + penalty)).solve()
    assert distance(result.image.flatten(), image.value) < 1e-3 < distance(result.guess.flatten(), image.value)


def test_units_the_order_of_the_views_and_other_slices_change_nothing():
    projector, _, sinogram = small_scan(3, size=48)
    expected, geometry = reconstruct(projector, sinogram, model=MODEL).image, projector.geometry
    order = torch.randperm(geometry.views).tolist()
    lengths = "detector_spacing", "pixel_size", "source_distance", "detector_distance"
    other = replace(geometry.select_views(order), **{name: 1e-4 * getattr(geometry, name) for name in lengths})
    found = reconstruct(Projector(other), 50 * sinogram[1:2, order], model=MODEL).image
    assert distance(found * 1e-4 / 50, expected[1:2]) < 2e-3


def test_rays_of_no_weight_are_not_read_and_a_blank_slice_stays_blank():
    projector, _, sinogram = small_scan(2, size=48)
    weights, sinogram[1] = torch.ones_like(sinogram), 0
    weights[..., 40] = 0
    images = [
        reconstruct(projector, each, model=MODEL, ray_weights=weights, check=False).image
        for each in (sinogram, sinogram + 99 * (1 - weights))
    ]
    assert distance(*images) < 1e-4
    assert images[0][1].abs().max() < 1e-6


def test_it_beats_tv_on_slices():
    projector = Projector(FanBeamGeometry.standard(96, 20))
    scan = simulate(projector.geometry, torch.stack([random_object(192) for _ in range(4)]), 0.01, fair=True)
    own, tv = (reconstruct(projector, scan["sinogram"], name, check=False).image for name in ("net-robust", "tv"))
    assert distance(own, scan["reference"]) < distance(tv, scan["reference"])


def test_a_cone_runs_through_its_own_projector():
    cone = small_cone(32, 16)
    own, fdk = (reconstruct(Projector(cone), noisy_chords(cone), name).image for name in ("net-robust", "fbp"))
    assert distance(own, ellipsoid_volume(cone)) < 0.6 * distance(fdk, ellipsoid_volume(cone))


def test_the_data_take_back_what_only_a_guess_has():
    geometry = FanBeamGeometry.standard(96, 30)
    truth, false = disc_image(geometry, (0, 0), 40), 0.3 * disc_image(geometry, (9, -12), 5)
    sinogram = disc_sinogram(geometry, (0, 0), 40) + 0.3 * torch.randn(geometry.sinogram_shape)
    plain, marked = (
        reconstruct(Projector(geometry), sinogram, "net-robust", lambda _, guess=guess: guess).image
        for guess in (truth, truth + false)
    )
    assert abs(((marked - plain) * false).sum()) < 0.1 * false.square().sum()


def test_a_model_that_is_told_the_scans_error_makes_its_usual_guess_for_the_learned_problem():
    projector, _, sinogram = small_scan(1, size=48)
    learned, plain = (reconstruct(projector, sinogram, name, "general", error=0.5) for name in ("net-robust", "net"))
    assert distance(learned.guess, plain.image) < 1e-6


def test_cells_that_are_finer_than_the_pixels_are_merged():
    fine, wide = (ParallelBeamGeometry((32, 32), turn(16, 180), 32 * count, 1 / count) for count in (6, 1))
    sinogram = disc_sinogram(fine, (2, 1), 10).float() + 0.3 * torch.randn(16, 192)
    found = reconstruct(Projector(fine), sinogram, model=MODEL).image
    assert distance(found, reconstruct(Projector(wide), sinogram.view(16, 32, 6).mean(-1), model=MODEL).image) < 1e-3


def test_a_job_and_a_trainer_give_the_calls_result_and_eta_is_refused():
    projector, _, sinogram = small_scan(2, size=48)
    expected = reconstruct(projector, sinogram, model="unrolled").image
    job = reconstruct_scan(sinogram, geometry=projector.geometry, model="unrolled", no_corrections=True)
    trainer = lightning.Trainer(devices=1, logger=False, enable_progress_bar=False)
    (predicted,) = trainer.predict(ReconstructionModule(projector.geometry, model="unrolled"), DataLoader(sinogram, 2))
    assert job.method == "net-robust"
    assert max(distance(job.image, expected), distance(predicted.image, expected)) < 1e-3
    with pytest.raises(InputError, match="no eta"):
        reconstruct(projector, sinogram, model="unrolled", eta=0.1)


def test_the_last_iterations_of_a_converged_solve_give_the_minimisers_gradient():
    projector, truth, sinogram = small_scan(1, size=16, views=16, noise=0.03, dtype=torch.float64)

    def loss(lam, **iterations):
        return (minimise(projector, sinogram, lam, Penalty(), tolerance=0, **iterations).image - truth).square().sum()

    lam = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(found := loss(lam, head_start=600, max_iterations=40), lam)
    below, here, above = (float(loss(0.3 + step, max_iterations=640)) for step in (-0.002, 0, 0.002))
    assert found.item() == pytest.approx(here, rel=1e-6)
    assert slope.item() == pytest.approx((above - below) / 0.004, rel=0.05)


def test_data_that_are_sharper_than_the_projector_are_brought_nearer_to_it():
    geometry = ParallelBeamGeometry((96, 96), turn(40, 180), 96)
    projector, disc = Projector(geometry), ((5, -3), 30)
    truth, exact = disc_image(geometry, *disc)[None].float(), disc_sinogram(geometry, *disc)[None].float()
    matched = MODEL.trust(Measurement(projector, exact), truth).sinogram
    assert distance(matched, projector(truth)) < 0.8 * distance(exact, projector(truth))


def test_structures_lie_in_the_material_and_leave_it_positive():
    image = disc_image(FanBeamGeometry.standard(128), (20, 0), 30)
    structures = random_structures(image, 20)
    assert (image + structures).min() >= 0
    assert (structures.abs() * image).sum() > 0.8 * structures.abs().sum() > 0


def test_each_stage_trains_its_own_network_alone_and_resumes(wtv):
    flags = ["--model.widths=[4,4]", "--model.trust_widths=[4]", '--data.sources={"generated":1,"drawn":1}']
    flags += ["--data.sizes=[32]", "--data.blind=true", "--data.batch_size=2", "--data.validation_images=2"]
    flags += ["--data.volumes=0.5", "--data.pixels=7000"]
    flags += ["--data.steps_per_epoch=2", "--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"]
    second = "--model.learns=trust", "--model.initial_model=a/model.safetensors", "--trainer.default_root_dir=b"
    for more in (
        ["--trainer.default_root_dir=a"],
        second,
        [*second, "--trainer.max_epochs=2", "--ckpt_path=b/last.ckpt"],
    ):
        assert wtv("fit", *flags, *more)[0] == 0
    first, last = (load_model(f"{name}/model.safetensors") for name in "ab")
    changed = {
        name.split(".")[1] for name, each in first.state_dict().items() if not each.equal(last.state_dict()[name])
    }
    assert (changed, last.info.training["steps"]) == ({"trust"}, 4)
    assert first.network["guess"].rays.out.weight.any()


def test_a_volume_gains_from_its_neighbouring_slices_however_it_is_cut_into_chunks(monkeypatch):
    geometry = FanBeamGeometry.standard(64, 48)
    # The slices are alike, so only their noise is independent.
    scan = simulate(geometry, random_phantoms(1, 128).expand(8, -1, -1), 0.1, fair=True)
    volume = Projector(geometry).coupled(8)
    with torch.no_grad():
        alone, coupled = (MODEL(each, scan["sinogram"]) for each in (Projector(geometry), volume))
        monkeypatch.setitem(PIXELS_AT_ONCE, True, 3 * 64**2)
        assert distance(MODEL(volume, scan["sinogram"]), coupled) < 1e-4
    assert distance(coupled, scan["reference"]) < 0.9 * distance(alone, scan["reference"])


def test_the_passes_do_not_swing_about_a_line_that_opposite_views_share():
    geometry = FanBeamGeometry((256, 256), torch.arange(12) * torch.pi / 6, 300, 1.0, 2500.0, 0.0)
    projector, network = Projector(geometry), load_model("unrolled").network["guess"]
    sinogram = projector(random_phantoms(1, 256, seed=2))
    with torch.no_grad():
        misfits = [distance(projector(image), sinogram) for image in network.passes(projector, sinogram, None, 8)]
    assert misfits[-1] < 1.5 * min(misfits)


def test_pins_far_denser_than_any_in_training_do_not_blow_the_guess_up():
    geometry = ParallelBeamGeometry((128, 128), torch.arange(45) * torch.pi / 45, 128)
    body = 1.0 * (torch.hypot(*places(256)) < 0.6)
    body[100:106, 90:96] = body[150:156, 160:166] = 500
    projector, sinogram = Projector(geometry), simulate(geometry, body[None], fair=True)["sinogram"]
    with torch.no_grad():
        assert distance(projector(load_model("unrolled")(projector, sinogram)), sinogram) < 1


def test_an_interior_scan_is_no_worse_than_by_tv():
    geometry = ParallelBeamGeometry((128, 128), torch.arange(30) * torch.pi / 30, 44)
    body = smoothed(random_phantoms(1, 256, seed=4), 1.0) + 2 * (torch.hypot(*places(256)) < 0.85)
    scan = simulate(geometry, body, 0.003, fair=True, generator=torch.Generator().manual_seed(0))
    projector, truth = Projector(replace(geometry, image_shape=(30, 30))), scan["reference"][:, 49:79, 49:79]
    default, tv = (reconstruct(projector, scan["sinogram"], name, check=False).image for name in ("auto", "tv"))
    assert distance(default, truth) < 1.05 * distance(tv, truth)
