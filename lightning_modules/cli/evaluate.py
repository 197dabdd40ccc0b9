"""`wtv evaluate`."""

import json
import math
from argparse import Namespace

import torch
from tqdm import tqdm

from wtv_torch import InputError
from wtv_torch.core.devices import device_name
from wtv_torch.core.validation import check_finite
from wtv_torch.evaluation.metrics import scores
from wtv_torch.io.results import open_slices

BATCH_SIZE = 8


def run(options: Namespace) -> None:
    images = open_slices(options.images)
    references = open_slices(options.reference, images.shape[1:])
    if images.shape != references.shape:
        raise InputError(
            f"{options.images} has shape {images.shape}, but {options.reference} has {references.shape}; "
            "name the images that the scan was made of"
        )
    batches = []
    for first in tqdm(range(0, len(images), BATCH_SIZE), unit="batch", leave=False, disable=None, delay=1):
        image, reference = (torch.from_numpy(stack[first : first + BATCH_SIZE]) for stack in (images, references))
        check_finite(str(options.images), image)
        check_finite(str(options.reference), reference)
        batches.append(scores(image, reference, options.data_range))
    values = {name: torch.cat([batch[name] for batch in batches]).double() for name in batches[0]}

    if options.json:
        means = {name: _json_number(float(column.mean())) for name, column in values.items()}
        each = {name: [_json_number(value) for value in column.tolist()] for name, column in values.items()}
        print(json.dumps(means | {"slices": len(images), "per_slice": each}))
        return
    print(f"{len(images)} slices{'mean':>10}{'std':>10}{'min':>10}{'max':>10}")
    for name, column in values.items():
        figures = column.mean(), column.std(correction=0), column.min(), column.max()
        print(name.upper().ljust(len(f"{len(images)} slices")) + "".join(f"{figure:10.4f}" for figure in figures))
    print(f"On {device_name(torch.device('cpu'))}, with no projector")


def _json_number(value: float) -> float | None:
    """JSON has no infinity, which is the PSNR of equal images."""
    return value if math.isfinite(value) else None
