"""Verifies API keys and JWTs."""

import hashlib
import hmac
import math
import re
from collections.abc import Mapping
from typing import Any

import jwt

from xmlpipeline.errors import Malformed
from xmlpipeline.pump.labels import check_subject
from xmlpipeline.server.jwks import KeySet
from xmlpipeline.settings.server import AuthSpec, JwtSpec
from xmlpipeline.web.errors import HttpError, unauthorized
from xmlpipeline.web.grants import Grant, Role

_SECRET_ALGORITHMS = ("HS256", "HS384", "HS512")
_PUBLIC_ALGORITHM = re.compile(r"(RS|PS|ES)(256|384|512)|EdDSA")

_SUBJECT_CLAIMS = ("sub", "client_id", "azp")
"""A token that was issued to a program may name only that."""
_SCOPE_CLAIMS = ("scope", "scp")
"""These hold a list as one text, with spaces between its items."""

_CLAIM_ERRORS: Mapping[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet, by its `nbf` and this server's clock",
    jwt.InvalidAudienceError: "has an `aud` that does not match auth.jwt.audience",
    jwt.InvalidIssuerError: "has an `iss` that does not match auth.jwt.issuer",
    jwt.MissingRequiredClaimError: "has no `{claim}`, which auth.jwt asks for",
}
"""Why a well-signed token is refused. The signature is checked first, so these tell a guesser nothing."""


class InvalidCredential(HttpError):
    """A credential that may have been a guess, unlike a genuine one that has expired."""

    def __init__(self) -> None:
        super().__init__(401, "UNAUTHORIZED", "the key or token is not valid")


def fingerprint(credential: str) -> bytes:
    return hashlib.sha256(credential.encode(errors="backslashreplace")).digest()


class Verifier:
    """Checks credentials against one `auth` section."""

    def __init__(self, auth: AuthSpec) -> None:
        self.auth = auth
        self._keys = [(fingerprint(key.key_env.value), key) for key in auth.keys]
        self._key_set = KeySet(auth.jwt.jwks_url) if auth.jwt and auth.jwt.jwks_url else None

    async def verify(self, credential: str) -> Grant:
        # Digests of one length, all compared, so the time taken says nothing about any key.
        offered = fingerprint(credential)
        keys = [key for known, key in self._keys if hmac.compare_digest(known, offered)]
        if keys:
            name = keys[0].name or keys[0].key_env.variable
            return Grant(Role(keys[0].role), credential, verifier=self, name=name)
        return await self.verify_token(credential)

    async def verify_token(self, credential: str) -> Grant:
        """As `verify`, but only a JWT will do."""
        if self.auth.jwt is None or not credential.isascii():
            raise InvalidCredential
        try:
            claims = await self._claims(credential, self.auth.jwt)
            expires = float(int(claims["exp"])) if "exp" in claims else math.inf
        except tuple(_CLAIM_ERRORS) as error:
            reason = _CLAIM_ERRORS[type(error)]
            raise unauthorized(f"the token {reason.format(claim=getattr(error, 'claim', ''))}") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            raise InvalidCredential from None
        role = _highest_role(claims, self.auth.jwt.role_claim)
        if role is None and self.auth.jwt.default_role is not None:
            role = Role(self.auth.jwt.default_role)
        if role is Role.USER:
            return Grant(role, credential, expires, self, _end_user(claims))
        subject = next((claims[name] for name in _SUBJECT_CLAIMS if claims.get(name) is not None), None)
        return Grant(role, credential, expires, self, None if subject is None else str(subject))

    async def _claims(self, token: str, spec: JwtSpec) -> dict[str, Any]:
        """The token's verified claims. The kind of key decides the algorithms, never the token."""
        header = jwt.get_unverified_header(token)
        key: Any
        if spec.secret_env is not None:
            key = spec.secret_env.value.encode(errors="surrogateescape")
            # RFC 7518 wants a secret at least as long as the hash.
            algorithms = [name for name in _SECRET_ALGORITHMS if int(name[2:]) <= 8 * len(key)]
        elif self._key_set is not None and (found := await self._key_set.find(header.get("kid"))):
            key = found.key
            algorithms = [found.algorithm_name] if _PUBLIC_ALGORITHM.fullmatch(found.algorithm_name) else []
        else:
            raise InvalidCredential
        # Cognito's access tokens have no `aud`, and name the application that they are for in `client_id`.
        for_client = _is_access_token_for(
            spec.audience, jwt.decode(token, options={"verify_signature": False})
        )
        return jwt.decode(
            token,
            key,
            algorithms,
            issuer=spec.issuer,
            audience=None if for_client else spec.audience,
            # An issuer whose clock is a second ahead would otherwise lock out its newest tokens.
            # Many issuers give a user's number as the subject.
            options={"verify_iat": False, "verify_sub": False},
        )


def _is_access_token_for(audience: str | None, claims: Mapping[str, Any]) -> bool:
    is_cognitos = "aud" not in claims and claims.get("token_use") == "access"
    return is_cognitos and bool(audience) and claims.get("client_id") == audience


def _end_user(claims: Mapping[str, Any]) -> str:
    """Only `sub` will do: `azp` and `client_id` name an application, which all of its users share."""
    subject = claims.get("sub")
    if subject is None:
        raise unauthorized("the token has no `sub`, which the role user needs")
    name = str(subject) if type(subject) is int else subject
    try:
        check_subject(name)
    except Malformed as refusal:
        raise unauthorized(f"the token's `sub` is not valid: {refusal.message}") from None
    return name


def _highest_role(claims: Mapping[str, Any], path: str) -> Role | None:
    claim = _claim_at(claims, path)
    if path in _SCOPE_CLAIMS and isinstance(claim, str):
        claim = claim.split()
    names = claim if isinstance(claim, list) else [claim]
    return next((role for role in reversed(Role) if role in names), None)


def _claim_at(claims: object, path: str) -> object:
    """The claim of this name, or else at this dotted path. The names along a path may have dots too."""
    if not isinstance(claims, dict):
        return None
    if path in claims:
        return claims[path]
    dots = [index for index, character in enumerate(path) if character == "."]
    found = (_claim_at(claims.get(path[:dot]), path[dot + 1 :]) for dot in reversed(dots))
    return next((claim for claim in found if claim is not None), None)
