"""Roles, and what a client that has been let in may do."""

import enum
import math
import time

import attrs
import trio

from xmlpipeline.web.errors import HttpError, forbidden

RECHECK_SECONDS = 1.0


class Role(enum.StrEnum):
    """A level of access. From `viewer` on, each may do all that those before it may."""

    USER = "user"
    """An end user, who may use only the routes and commands that say `users=True`."""
    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


_RANKS = {role: rank for rank, role in enumerate(Role)}


@attrs.frozen
class Grant:
    """What a credential entitles a client to, and until when."""

    role: Role | None
    credential: str | None = attrs.field(default=None, repr=False)
    expires: float = math.inf
    """In seconds since the epoch."""
    verifier: object = None
    """What checked the credential. A reload may replace it, and the credential is then checked again."""
    name: str | None = None
    """Who it is, as history shows it: the key's `name` or else its variable, or the token's subject."""

    @property
    def user(self) -> str | None:
        """Who it is, if it is an end user's."""
        return self.name if self.role is Role.USER else None

    def __attrs_post_init__(self) -> None:
        if self.role is Role.USER and not self.name:
            raise ValueError("a user's grant needs a name")

    def has(self, role: Role | None, users: bool = False) -> bool:
        """Whether it has this role or a higher one; or is an end user's, where `users` are let in."""
        if self.role is Role.USER:
            return role is None or users
        return role is None or (self.role is not None and _RANKS[self.role] >= _RANKS[role])

    def require(self, role: Role | None, users: bool = False) -> None:
        if not self.has(role, users):
            held = self.role or "none; a token names user, viewer, operator or admin in its role claim"
            raise forbidden(f"this needs the role {role}, and the credential has {held}")

    def shown(self, failure: HttpError) -> HttpError:
        """The error as this client is told it. A user learns nothing of what is wrong with the server."""
        if self.user is None or failure.status < 500:
            return failure
        return attrs.evolve(failure, message="the server cannot do this now; try again later", details=())

    async def wait_for_recheck(self) -> None:
        await trio.sleep(min(RECHECK_SECONDS, max(0.0, self.expires - time.time())))
