import pytest

from tests.server.organisms import organism
from tests.support.server import serving
from xmlpipeline.server.open_files import connection_limit

resource = pytest.importorskip("resource")


@pytest.fixture
def limits(monkeypatch):
    """The soft and the hard limit, under the system's rules. A real hard limit could not be raised again."""
    pair = []

    def setrlimit(_, new):
        if not new[0] <= new[1] <= pair[1]:
            raise ValueError("not allowed")
        pair[:] = new

    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(pair))
    monkeypatch.setattr(resource, "setrlimit", setrlimit)
    return pair


@pytest.mark.parametrize(
    ("soft", "hard", "raised", "connections"),
    [(1024, 500_000, 3072, 2048), (9000, 9000, 9000, 2048), (1024, 2500, 2500, 1476), (256, 256, 256, 128)],
)
def test_connections_leave_open_files_to_the_rest(soft, hard, raised, connections, limits, caplog):
    limits += soft, hard
    assert connection_limit(2048) == connections
    assert limits == [raised, hard]
    assert ("ulimit -n" in caplog.text) == (connections < 2048)


async def test_a_connection_beyond_them_gets_503_and_the_log_says_so_once(limits, caplog):
    limits += 2, 2
    async with serving(organism()) as server, server.socket():
        assert [(await server.http.get("/health")).status_code for _ in range(2)] == [503, 503]
    assert caplog.text.count("new ones get 503") == 1
