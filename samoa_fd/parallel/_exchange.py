"""The halo exchange of explicit solvers, which can overlap with a sweep over the cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from samoa_fd._errors import InputError
from samoa_fd.parallel import _events
from samoa_fd.parallel._shared import Shared, parts_by_rank
from samoa_fd.parallel._team import Team

_PIPELINE_SECTIONS = 4


class _Cells(Protocol):
    """What an exchange needs of a `Forest`."""

    @property
    def team(self) -> Team: ...
    @property
    def num_cells(self) -> int: ...
    @property
    def edge_sides(self) -> np.ndarray: ...
    @property
    def shared_edges(self) -> Shared: ...


@dataclass(frozen=True, eq=False)
class _Section:
    chunks: np.ndarray
    sent: np.ndarray  # the shared edges of these chunks, as indices into `Forest.shared_edges`
    received: np.ndarray  # the shared edges that other ranks send in their section of this number
    sent_parts: dict[int, slice]
    received_parts: dict[int, slice]


class Exchange:
    """Sweeps over this rank's cells, and exchanges the results on the edges shared with others.

    The cells are divided into sections, and each section's results are sent when it is done. Ranks
    that share an edge must construct an exchange, and run it, together.

    Parameters
    ----------
    forest : Forest
        The cells. Make a new exchange for each new forest.
    chunk : int
        The number of consecutive cells in a chunk, which is the unit of a sweep's work. Chunk k
        starts at cell k * chunk, and the last may be short.
    synchronisation : {"staggered", "concurrent", "pipelined"}, default "staggered"
        The order of computing and sending, which does not change the results. If section i takes
        the time c[i] to compute and s[i] to send, a sweep ideally takes the time given here (the
        sam(oa)² notes, lemmas 5.17 to 5.19):

        - "staggered": one section, so nothing is computed while messages travel. It takes
          sum(c) + sum(s).
        - "concurrent": first the chunks with shared edges, then the rest while all messages
          travel. It takes max(sum(c), sum(s)).
        - "pipelined": four sections along the curve, each computed while the messages of the one
          before travel. It takes the maximum over k of sum(c[:k + 1]) + sum(s[k:]).

    Attributes
    ----------
    SYNCHRONISATIONS : tuple of str
        The three names.
    DEFAULT : str
        The default one.
    """

    SYNCHRONISATIONS = ("staggered", "concurrent", "pipelined")
    DEFAULT = "staggered"

    def __init__(self, forest: _Cells, chunk: int, synchronisation: str = DEFAULT) -> None:
        if synchronisation not in self.SYNCHRONISATIONS:
            words = " or ".join(map(repr, self.SYNCHRONISATIONS))
            raise InputError(f"synchronisation must be {words}, not {synchronisation!r}")
        self._comm, shared = forest.team.comm, forest.shared_edges
        self._count, chunks = len(shared.numbers), -(-forest.num_cells // chunk)
        edge_chunks = forest.edge_sides[shared.numbers, 0] // (3 * chunk)
        section_of, sections = np.zeros(chunks, np.int64), 1
        remote_section = np.zeros(self._count, np.int64)
        if self._count and synchronisation == "concurrent":
            section_of, sections = section_of + 1, 2
            section_of[edge_chunks] = 0
        elif self._count and synchronisation == "pipelined":
            sections = _PIPELINE_SECTIONS
            section_of = np.arange(chunks) * sections // chunks
            remote_section = shared.swap(section_of[edge_chunks])
        self._sections = []
        for number in range(sections):
            own, sent, received = (
                np.flatnonzero(each == number)
                for each in (section_of, section_of[edge_chunks], remote_section)
            )
            parts = (parts_by_rank(shared.ranks[rows]) for rows in (sent, received))
            self._sections.append(_Section(own, sent, received, *parts))

    def run(
        self,
        sweep: Callable[[np.ndarray], object],
        pack: Callable[[np.ndarray], np.ndarray],
        width: int,
    ) -> np.ndarray:
        """Sweeps over all chunks once, and returns what the neighbouring ranks have sent.

        Parameters
        ----------
        sweep : callable
            `sweep(chunks)` computes the chunks whose numbers are in an array.
        pack : callable
            `pack(indices)` returns the values to send for those entries of `Forest.shared_edges`,
            as a contiguous array (indices, width) of doubles. Their cells have been swept by then.
        width : int
            The number of doubles for each shared edge.

        Returns
        -------
        numpy.ndarray
            (shared edges, width): the values that the rank across each edge has packed for it.
        """
        ghosts = np.empty((self._count, width))
        if not self._count:
            sweep(self._sections[0].chunks)
            return ghosts
        comm, event = self._comm, _events.EXCHANGE
        receive_buffers = [np.empty((len(section.received), width)) for section in self._sections]
        requests = [
            comm.Irecv(buffer[part], rank)
            for section, buffer in zip(self._sections, receive_buffers, strict=True)
            for rank, part in section.received_parts.items()
        ]
        for section in self._sections:
            sweep(section.chunks)
            if section.sent_parts:
                with event:
                    send_buffer = pack(section.sent)
                    requests += [
                        comm.Isend(send_buffer[p], r) for r, p in section.sent_parts.items()
                    ]
        with event:
            MPI.Request.Waitall(requests)
            for section, buffer in zip(self._sections, receive_buffers, strict=True):
                ghosts[section.received] = buffer
        return ghosts
