import itertools
import ssl
import threading

import httpx
import pytest
import trustme

from tests.support.services import service
from xmlpipeline.patterns.outbound import CallFailed, Outbound


async def post(url, timeout=30, headers=None):
    return await Outbound().post(url, b"{}", headers or {}, timeout)


async def test_a_redirect_is_not_followed():
    with service() as target, service(lambda _: (307, {}, ("location", target.url))) as first:
        with pytest.raises(CallFailed, match="HTTP 307: redirects are not followed") as failure:
            await post(first.url)
        assert (target.connections, failure.value.transient) == (0, False)


async def test_a_proxy_in_the_environment_is_not_used(monkeypatch):
    with service() as proxy, service() as target:
        for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, proxy.url)
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        assert await post(target.url) == b"{}"
        assert (proxy.connections, target.connections) == (0, 1)


async def test_an_endless_reply_is_cut_off():
    with (
        service(lambda _: itertools.repeat(b"x" * 65536)) as server,
        pytest.raises(CallFailed, match="limit"),
    ):
        await post(server.url)


async def test_the_deadline_covers_a_reply_that_drips():
    def drip(_):
        while not server.released.wait(0.01):
            yield b" "

    with service(drip) as server, pytest.raises(CallFailed, match=r"no complete reply within 0\.2s"):
        await post(server.url, 0.2)


async def test_a_header_that_cannot_be_sent_is_not_quoted():
    with service() as server, pytest.raises(CallFailed, match=r"^the URL or a header cannot be sent$"):
        await post(server.url, headers={"authorization": "secret\r\nx: y"})


async def test_certificates_are_checked_and_loaded_once_off_the_loop(monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    loads, load = [], httpx.create_ssl_context
    with service(tls=tls) as server:
        with pytest.raises(CallFailed, match="certificate verify failed"):
            await post(server.url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        monkeypatch.setattr(
            httpx, "create_ssl_context", lambda: loads.append(threading.get_ident()) or load()
        )
        outbound = Outbound()
        assert [await outbound.post(server.url, b"{}", {}, 30) for _ in range(2)] == [b"{}", b"{}"]
    assert len(loads) == 1
    assert loads != [threading.get_ident()]


async def test_credentials_in_the_url_are_sent_and_not_logged(caplog):
    caplog.set_level("DEBUG")
    with service() as server:
        await post(server.url.replace("//", "//ann:pass@") + "/?token=hidden")
    [posted] = server.posts
    assert (posted.path, posted.headers["authorization"]) == ("/?token=hidden", "Basic YW5uOnBhc3M=")
    assert "hidden" not in caplog.text
