"""Small things to plant in an image: lesions, inclusions, pores and cracks, from faint to plain."""

from torch import Tensor
from torch.nn.functional import avg_pool2d

from wtv_torch.operators.smoothing import smoothed
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.objects import lines, outline
from wtv_torch.simulation.textures import step
from wtv_torch.solver.scales import image_level


def random_structures(image: Tensor, count: int) -> Tensor:
    """(count, rows, columns), each with one structure in the object's material. Added alone, none makes it negative."""
    level = image_level(image)
    material = avg_pool2d((image > 0.3 * level).float()[None], 7, 1, 3)[0] ** 4 + 1e-9
    structures = image.new_zeros(count, *image.shape)
    for structure, place in zip(structures, material.flatten().multinomial(count).tolist(), strict=True):
        shape = _random_shape(min(image.shape)).to(image)
        top, left = (
            min(max(middle - len(shape) // 2, 0), side - len(shape))
            for middle, side in zip(divmod(place, image.shape[1]), image.shape, strict=True)
        )
        structure[top : top + len(shape), left : left + len(shape)] = shape
    return (structures * level).maximum(-image.clamp(min=0))


def _random_shape(widest: int) -> Tensor:
    """With its contrast, as a share of the object's level. Only what is large is also very faint."""
    is_crack = chance(0.3)
    side = min(round(log_uniform(12 if is_crack else 4, 32)), widest)
    fine = step(outline(2 * side, 0.95))
    if is_crack:
        fine = fine * lines(2 * side, log_uniform(1.5, 4), branched=False)
    shape = smoothed(avg_pool2d(fine[None], 2)[0], one_of(0.0, uniform(0.3, 1.0)))
    return one_of(-1, 1) * log_uniform(0.15 if is_crack else 0.4 / side, 0.7) * shape
