"""Python values between ranks, of any size.

MPI counts in 32 bits, so a pickle ends at 2 GiB, and a gather or a scatter at 2 GiB in all. So only a small label
goes that way. Large arrays follow it as they lie in memory, a piece at a time.
"""

import pickle
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lrbal._base import Array
from lrbal._tuning import Pieces

_LABEL_BYTES = 2**15  # times 65,000 ranks, this still fits
_TAG = 1


class Label(NamedTuple):
    pickled: bytes | None  # None if it is too long, and is the last buffer
    sizes: list[int]  # of the buffers


class Parcel(NamedTuple):
    label: Label
    buffers: list[Array]  # of bytes

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        buffers = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > _LABEL_BYTES:
                buffers.append(np.frombuffer(buffer.raw(), np.uint8))
            return buffer.raw().nbytes <= _LABEL_BYTES

        pickled = pickle.dumps(value, protocol=5, buffer_callback=stays_inside)
        if len(pickled) <= _LABEL_BYTES:
            return cls(Label(pickled, [len(buffer) for buffer in buffers]), buffers)
        buffers.append(np.frombuffer(pickled, np.uint8))
        return cls(Label(None, [len(buffer) for buffer in buffers]), buffers)

    @classmethod
    def awaited(cls, label: Label) -> "Parcel":
        return cls(label, [np.empty(size, np.uint8) for size in label.sizes])

    def copy(self) -> "Parcel":
        """For the sender itself, which then has what the others have."""
        return Parcel(self.label, [buffer.copy() for buffer in self.buffers])

    def pieces(self) -> Iterator[Array]:
        for buffer in self.buffers:
            size = Pieces.in_force().message_bytes
            yield from (buffer[start : start + size] for start in range(0, len(buffer), size))

    def opened(self) -> Any:
        pickled = self.buffers[-1].data if self.label.pickled is None else self.label.pickled
        return pickle.loads(pickled, buffers=self.buffers)


def spread(mpi: Any, label: Label, own: Parcel | None, root: int) -> Any:
    """The value of `root`, once every rank has its label. Collective."""
    parcel = own.copy() if own and mpi.Get_rank() == root else Parcel.awaited(label)
    for piece in parcel.pieces():
        mpi.Bcast(piece, root)
    return parcel.opened()


def deliver(mpi: Any, outgoing: Mapping[int, Parcel], labels: Mapping[int, Label]) -> list[Any]:
    """Send parcels whose labels have gone ahead, and give the values of those whose labels have come."""
    here = mpi.Get_rank()
    incoming = {rank: outgoing[rank].copy() if rank == here else Parcel.awaited(labels[rank]) for rank in labels}
    requests = [
        post(piece, rank, _TAG)
        for post, parcels in ((mpi.Irecv, incoming), (mpi.Isend, outgoing))
        for rank, parcel in parcels.items()
        if rank != here
        for piece in parcel.pieces()
    ]
    for request in requests:
        request.Wait()
    return [parcel.opened() for parcel in incoming.values()]
