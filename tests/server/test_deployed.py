"""Behind proxies, probes, identity providers and certificates that are renewed."""

import ipaddress
import ssl

import httpx
import jwt
import pytest
import trustme
import yaml

from tests.server.organisms import AUTH, key_of, organism
from tests.support.server import serving
from xmlpipeline.server.credentials import Verifier
from xmlpipeline.server.proxies import client_address
from xmlpipeline.settings.secrets import EnvSecret
from xmlpipeline.settings.server import AuthSpec, JwtSpec
from xmlpipeline.web.errors import HttpError

SECRET = "0123456789abcdef" * 2


@pytest.mark.parametrize(
    ("peer", "headers", "client"),
    [
        ("10.0.0.1", ["192.0.2.7"], "192.0.2.7"),
        ("192.0.2.9", ["192.0.2.7"], "192.0.2.9"),
        ("10.0.0.1", ["198.51.100.1, 192.0.2.7, 10.0.0.2"], "192.0.2.7"),
        ("10.0.0.1", ["198.51.100.1", "192.0.2.7:5000"], "192.0.2.7"),
        ("::ffff:10.0.0.1", ["[2001:db8::1]:443"], "2001:db8::1"),
        ("10.0.0.1", ["192.0.2.7, unknown"], "10.0.0.1"),
        ("10.0.0.1", [], "10.0.0.1"),
    ],
)
def test_a_client_is_the_nearest_address_that_is_no_trusted_proxy(peer, headers, client):
    assert client_address(peer, headers, [ipaddress.ip_network("10.0.0.0/8")]) == client


@pytest.mark.parametrize(("trusted", "status"), [(["127.0.0.1"], 200), ([], 429)])
async def test_behind_a_trusted_proxy_a_guesser_locks_out_only_itself(trusted, status):
    async with serving(organism(auth=AUTH, server={"trusted_proxies": trusted})) as server:

        async def status_for(address, key):
            reply = await server.http.get("/api/v1/organism", headers={**key, "X-Forwarded-For": address})
            return reply.status_code

        for guess in range(10):
            await status_for("192.0.2.1", {"X-API-Key": f"guess {guess}"})
        assert await status_for("192.0.2.1", key_of("viewer")) == 429
        assert await status_for("192.0.2.2", key_of("viewer")) == status


async def test_only_health_answers_under_any_host():
    async with serving(organism(server={"hosts": ["agents.example.com"]})) as server:
        paths = ["/health", "/api/v1/health", "/api/v1/agents"]
        replies = [await server.http.get(path, headers={"Host": "192.0.2.7:8765"}) for path in paths]
        assert [reply.status_code for reply in replies] == [200, 200, 403]


async def verify(role_claim, claims, audience="agents"):
    spec = JwtSpec(secret_env=EnvSecret("S", SECRET), audience=audience, role_claim=role_claim)
    return await Verifier(AuthSpec(jwt=spec)).verify(jwt.encode(claims, SECRET))


@pytest.mark.parametrize(
    ("role_claim", "claims", "role"),
    [
        ("realm_access.roles", {"realm_access": {"roles": ["offline_access", "admin"]}}, "admin"),
        ("resource_access.my.app.roles", {"resource_access": {"my.app": {"roles": ["viewer"]}}}, "viewer"),
        ("https://example.com/roles", {"https://example.com/roles": ["operator"]}, "operator"),
        ("a.b", {"a.b": "viewer", "a": {"b": "admin"}}, "viewer"),
        ("a.b", {"a": "admin"}, None),
        ("scp", {"scp": "profile operator"}, "operator"),
        ("groups", {"groups": "former admin"}, None),
    ],
)
async def test_the_role_claim_is_a_name_or_a_path(role_claim, claims, role):
    assert (await verify(role_claim, {"aud": "agents", **claims})).role == role


async def test_an_access_token_with_no_audience_must_be_for_our_client():
    token = {"client_id": "agents", "token_use": "access", "cognito:groups": ["admin"]}
    grant = await verify("cognito:groups", token)
    assert (grant.role, grant.name) == ("admin", "agents")
    for change in ({"client_id": "other"}, {"aud": "other"}, {"token_use": "id"}):
        with pytest.raises(HttpError, match="`aud`"):
            await verify("cognito:groups", {**token, **change})
    with pytest.raises(HttpError, match="`aud`"):
        await verify("cognito:groups", {**token, "client_id": ""}, audience="")


async def test_a_reload_takes_up_a_renewed_certificate(tmp_path):
    def issue():
        authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(context)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")
        return context

    file = tmp_path / "organism.yaml"
    file.write_text(yaml.dump({"server": {"tls": {"cert": "both.pem", "key": "both.pem"}}}))
    async with serving(file, tls=issue()) as server:
        renewed = issue()
        assert (await server.http.post("/api/v1/organism/reload")).json()["needs_restart"] == []
        (tmp_path / "both.pem").write_text("half written")
        assert (await server.http.post("/api/v1/organism/reload")).status_code == 422
        async with httpx.AsyncClient(verify=renewed, trust_env=False) as client:
            assert (await client.get(f"{server.url}/health")).is_success
