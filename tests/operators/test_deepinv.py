"""Runs under `make test-deepinv`, since deepinv needs an environment of its own."""

import pytest
import torch

from wtv_torch import FanBeamGeometry, InputError, Projector, random_phantoms, relative_error, to_deepinv

deepinv = pytest.importorskip("deepinv", reason="needs its own environment: make test-deepinv")
PROJECTOR = Projector(FanBeamGeometry.standard(32, 60))
IMAGES = random_phantoms(2, 32)[:, None]


def test_deepinvs_own_checks_and_solvers_work():
    physics = to_deepinv(PROJECTOR)
    assert isinstance(physics, deepinv.physics.LinearPhysics)
    sinogram = physics(IMAGES)
    assert torch.equal(sinogram, PROJECTOR(IMAGES))
    assert abs(physics.adjointness_test(IMAGES.double())) < 1e-8
    assert relative_error(physics.A_dagger(sinogram), IMAGES).max() < 0.2
    nearer = deepinv.optim.L2().prox(torch.zeros_like(IMAGES), sinogram, physics, gamma=10.0)
    assert relative_error(nearer, IMAGES).max() < relative_error(physics.fbp(sinogram), IMAGES).min()


def test_noise_models_and_gradients_pass_through():
    physics = to_deepinv(PROJECTOR, noise_model=deepinv.physics.GaussianNoise(0.5))
    images = IMAGES.clone().requires_grad_()
    noisy = physics(images)
    assert float((noisy.detach() - PROJECTOR(IMAGES)).std()) == pytest.approx(0.5, rel=0.05)
    noisy.sum().backward()
    torch.testing.assert_close(images.grad, PROJECTOR.adjoint(torch.ones_like(noisy)))


def test_angles_are_taken_and_kept_and_no_other_argument_is_ignored():
    physics, angles = to_deepinv(PROJECTOR, noise_model=deepinv.physics.GaussianNoise(0.5)), torch.rand(60)
    other = Projector(PROJECTOR.geometry.with_poses(angles))
    assert torch.equal(sinogram := physics(IMAGES, angles=angles, sigma=0.0), other(IMAGES))
    assert torch.equal(physics.A_adjoint(sinogram), other.adjoint(sinogram))
    with pytest.raises(InputError, match="and not theta"):
        physics.A(IMAGES, theta=angles)
