"""A batch in pieces that fit the memory, since an estimate can be wrong and other programs come and go."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from wtv_torch.core.devices import is_out_of_memory
from wtv_torch.core.errors import InputError
from wtv_torch.methods.pipeline import Reconstruction, joined


@dataclass
class Pieces:
    """Reconstructs at most `size` slices at a time, and halves that for good whenever memory runs out."""

    reconstruct: Callable[..., Reconstruction]
    size: int

    def __call__(self, batch: Mapping[str, Tensor]) -> Reconstruction:
        results: list[Reconstruction] = []
        done, count = 0, len(batch["sinogram"])
        while done < count:
            size = min(self.size, count - done)
            try:
                results.append(self.reconstruct(**{name: each[done : done + size] for name, each in batch.items()}))
                done += size
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    cure = "free some, or use --bin, a smaller --size, or fewer views with --every"
                    raise InputError(f"one slice does not fit in memory; {cure}") from error
                self.size = size // 2
        return joined(results)
