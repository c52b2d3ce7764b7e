"""How many genes go to a device at once, and how many it fits together. Each shape is compiled for.

On a GPU a block holds 4, 16, 64, ... genes, at most 2²³ values, and no more genes than the panel. Genes that are tried
again go in the smallest batch that holds them.
"""

from typing import NamedTuple

import jax

from jaxcs.accelerators.switch import Accelerator

# Each is four times the last, so a panel is sent in blocks that hold at most twice its data.
_GPU_SIZES = [4**power for power in range(1, 9)]
_GPU_BLOCK_VALUES = 2**23


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


class Shapes(NamedTuple):
    """The sizes of a block and of a batch, in genes for each device."""

    block: int
    batch: int  # vmapped together
    on_cpu: bool
    samples: int = 0  # with their padding

    @classmethod
    def of(cls, genes: int, samples: int, accelerator: Accelerator, devices: tuple[jax.Device, ...]) -> "Shapes":
        """On a CPU a batch fits the cache, and padded genes cost nothing, so one shape serves a panel of any size."""

        def holding(values: int, least: int, most: int) -> int:
            return min(max(2 ** (max(values // samples, 1).bit_length() - 1), least), most)

        if not is_cpu(devices[0]):
            most = min(genes // len(devices), _GPU_BLOCK_VALUES // samples)
            size = max((size for size in _GPU_SIZES if size <= most), default=_GPU_SIZES[0])
            return cls(size, size, False)
        if accelerator is Accelerator.CLOSED_FORM:  # it is quick, so calls and reading the design weigh more
            block = max(holding(2**21, 8, 4096), holding(2**23, 8, 128))  # each call sums over the design anew
            return cls(block, holding(2**15, 8, 128), True)
        return cls(holding(2**20, 2, 4096), holding(2**15, 2, 64), True)

    def for_retry(self, genes: int) -> "Shapes":
        """A GPU computes a whole batch, so a few genes get a small one."""
        if self.on_cpu:
            return self
        size = min(size for size in _GPU_SIZES if size >= genes)
        return self._replace(block=size, batch=size)
