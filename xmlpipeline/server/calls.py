"""What the server's own routes are given: all that a pattern's routes get, and the whole organism too."""

from collections.abc import Sequence

import attrs

from xmlpipeline.organism import Organism
from xmlpipeline.web.routing import Api, Call
from xmlpipeline.web.sockets import Socket


@attrs.frozen(kw_only=True)
class ServerCall(Call):
    """A `Call` with the organism, and every API that is served."""

    organism: Organism
    apis: Sequence[Api]


@attrs.define(eq=False, repr=False)
class ServerSocket(Socket):
    """A `Socket` with the organism."""

    organism: Organism
