"""An identity provider's public keys, fetched when they are needed and kept for a while."""

import json
import math

import httpx
import jwt
import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.web.errors import log

FRESH_SECONDS = 300
STALE_SECONDS = 3600
"""How long the last good keys serve while the provider cannot be reached."""
RETRY_SECONDS = 10
"""The least time between fetches, so that tokens with made-up key ids cannot flood the provider."""
FETCH_TIMEOUT = 5
MAX_BYTES = 1024 * 1024


class KeySet:
    """A cache of the JSON Web Key Set at one URL."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._keys: list[jwt.PyJWK] = []
        self._fetched = -math.inf
        self._tried = -math.inf
        self._fetching = trio.Lock()

    async def find(self, key_id: object) -> jwt.PyJWK | None:
        """The key with this id, if any. Raises `Unavailable` if the set cannot be fetched."""
        age = trio.current_time() - self._fetched
        usable = self._pick(key_id) is not None and age <= STALE_SECONDS
        # While a key can still be used, a slow provider holds up only the one request that asks it.
        if not usable or (age > FRESH_SECONDS and not self._fetching.locked()):
            async with self._fetching:
                if trio.current_time() > self._tried + RETRY_SECONDS:
                    await self._refresh()
        if trio.current_time() > self._fetched + STALE_SECONDS:
            raise Unavailable("the keys that sign tokens cannot be fetched")
        return self._pick(key_id)

    def _pick(self, key_id: object) -> jwt.PyJWK | None:
        if key_id is None and len(self._keys) == 1:
            return self._keys[0]
        return next((key for key in self._keys if key.key_id == key_id), None)

    async def _refresh(self) -> None:
        # Shielded, or clients that hang up could cause any number of fetches.
        try:
            with trio.fail_after(FETCH_TIMEOUT, shield=True):
                keys = jwt.PyJWKSet.from_dict(json.loads(await self._download())).keys
        except Exception as error:
            log.warning("The keys at auth.jwt.jwks_url cannot be fetched: %s", type(error).__name__)
        else:
            # A symmetric key in a public set would let anyone sign.
            self._keys = [key for key in keys if key.key_type != "oct" and key.public_key_use != "enc"]
            self._fetched = trio.current_time()
        self._tried = trio.current_time()

    async def _download(self) -> bytes:
        # Making a client reads the certificate store from disk.
        client = await trio.to_thread.run_sync(httpx.AsyncClient)
        data = b""
        async with client, client.stream("GET", self._url) as response:
            response.raise_for_status()
            async for chunk in response.aiter_bytes():
                data += chunk
                if len(data) > MAX_BYTES:
                    raise ValueError("the key set is too large")
        return data
