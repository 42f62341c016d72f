"""A sweep over a stretch, and the sending of its results to the ghosts on other ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from samoa_fd._errors import InputError
from samoa_fd.forest import _events
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._shared import parts_by_rank

_PIPELINE_SECTIONS = 4


@dataclass(frozen=True, eq=False)
class _Section:
    chunks: np.ndarray
    sent: np.ndarray  # the shared edges of these chunks, as places in `Forest.shared_edges`
    received: np.ndarray  # those of the other ranks' sections of the same number
    sent_parts: dict[int, slice]
    received_parts: dict[int, slice]


class Exchange:
    """Works through a stretch section by section, and sends each one's results when it is done.

    The synchronisations are those of the sam(oa)² notes, lemmas 5.17 to 5.19:

    - staggered: one section, so nothing is computed while messages travel.
    - concurrent: first the chunks at the border, then the rest while all messages travel.
    - pipelined: sections along the curve, each computed while the last one's messages travel.
    """

    SYNCHRONISATIONS = ("staggered", "concurrent", "pipelined")
    DEFAULT = "staggered"

    def __init__(self, forest: Forest, chunk: int, synchronisation: str = DEFAULT) -> None:
        """A chunk is `chunk` cells that follow each other. Neighbours call this together."""
        if synchronisation not in self.SYNCHRONISATIONS:
            words = " or ".join(map(repr, self.SYNCHRONISATIONS))
            raise InputError(f"synchronisation must be {words}, not {synchronisation!r}")
        self._comm, shared = forest.team.comm, forest.shared_edges
        self._count, chunks = len(shared.numbers), -(-forest.num_cells // chunk)
        edge_chunks = forest.edge_sides[shared.numbers, 0] // (3 * chunk)
        section_of, sections = np.zeros(chunks, np.int64), 1
        theirs = np.zeros(self._count, np.int64)
        if self._count and synchronisation == "concurrent":
            section_of, sections = section_of + 1, 2
            section_of[edge_chunks] = 0
        elif self._count and synchronisation == "pipelined":
            sections = _PIPELINE_SECTIONS
            section_of = np.arange(chunks) * sections // chunks
            theirs = shared.swap(section_of[edge_chunks])
        self._sections = []
        for number in range(sections):
            own, sent, received = (
                np.flatnonzero(each == number)
                for each in (section_of, section_of[edge_chunks], theirs)
            )
            parts = (parts_by_rank(shared.ranks[rows]) for rows in (sent, received))
            self._sections.append(_Section(own, sent, received, *parts))

    def run(
        self,
        sweep: Callable[[np.ndarray], object],
        pack: Callable[[np.ndarray], np.ndarray],
        width: int,
    ) -> np.ndarray:
        """Returns the ghosts' values (shared edges, width). Neighbours call this together.

        `sweep(chunks)` works on the listed chunks. `pack(places)` gives doubles (places, width)
        for the shared edges at those places of `Forest.shared_edges`.
        """
        ghosts = np.empty((self._count, width))
        if not self._count:
            sweep(self._sections[0].chunks)
            return ghosts
        comm, event = self._comm, _events.EXCHANGE
        inboxes = [np.empty((len(section.received), width)) for section in self._sections]
        requests = [
            comm.Irecv(inbox[part], rank)
            for section, inbox in zip(self._sections, inboxes, strict=True)
            for rank, part in section.received_parts.items()
        ]
        for section in self._sections:
            sweep(section.chunks)
            if section.sent_parts:
                with event:
                    outbox = pack(section.sent)
                    requests += [comm.Isend(outbox[p], r) for r, p in section.sent_parts.items()]
        with event:
            MPI.Request.Waitall(requests)
            for section, inbox in zip(self._sections, inboxes, strict=True):
                ghosts[section.received] = inbox
        return ghosts
