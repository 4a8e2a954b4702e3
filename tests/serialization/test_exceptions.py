import base64
import dataclasses
import json
import re
import socket
import subprocess
import threading
import urllib.error
import urllib.request
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import ModuleType

import anthropic
import attrs
import httpx
import httpx2
import openai
import pydantic
import pytest
import requests

from xmlpipeline import errors
from xmlpipeline.models.chat import ModelError
from xmlpipeline.pump.failures import AgentError, AskTimeout, BudgetExceeded, PermanentError
from xmlpipeline.serialization import Codec, Unreadable, http
from xmlpipeline.serialization.exceptions import MAX_ERROR


class Declined(Exception):
    def __init__(self, amount, *, code):
        super().__init__(f"{amount} was declined")
        self.amount, self.code, self.authorization = amount, code, "A1"


@attrs.frozen
class Frozen(Exception):
    code: int
    detail: str | None = None


@dataclasses.dataclass
class Late(OSError):
    days: int


class Form(pydantic.BaseModel):
    age: int = pydantic.Field(gt=0)
    tags: list[str]
    name: str

    @pydantic.field_validator("name")
    @classmethod
    def refuse(cls, name):
        raise ValueError("taken")


def raised(function, *args, **keywords):
    with pytest.raises(Exception) as caught:
        function(*args, **keywords)
    return caught.value


def again(error):
    text = Codec({}).encode_error(error)
    assert text.isascii() and len(text) <= MAX_ERROR
    return Codec({}).decode_error(text)


ERRORS = [
    (ValueError(), ""),
    (KeyError(("a", 1)), ""),
    (ValueError("\0\ud800", {"$py": 1}), ""),
    (Declined(Decimal("1.50"), code=402), "amount code authorization"),
    (Frozen(3), "code detail"),
    (Late(3), "days errno"),
    (raised(open, "/no/such/file"), "errno strerror filename filename2"),
    (OSError("plain"), "errno"),
    (BlockingIOError(11, "full", 5), "characters_written"),
    (raised(b"a\xff".decode), "encoding object start end reason"),
    (raised(json.loads, "[1,"), "msg doc pos lineno colno"),
    (raised(compile, "a b", "f", "exec"), "msg lineno offset text"),
    (raised(__import__, "no_such_module"), "name msg"),
    (StopIteration(4), "value"),
    (raised(Decimal, "x"), ""),
    (subprocess.CalledProcessError(2, ["ls"], b"out", b"err"), "returncode cmd stdout stderr"),
    (urllib.error.URLError(ConnectionRefusedError(111, "refused")), "reason"),
    (ExceptionGroup("two", [KeyError(1), ExceptionGroup("one", [Frozen(1)])]), "message exceptions"),
    (AgentError("bank", "see http://a:b@c/?key=1", "denied"), "agent message reason"),
    (AskTimeout("bank", "late", "timeout"), "agent message reason errno"),
    (ModelError("no answer"), "message details code"),
    *(
        (cls("no", [errors.Problem("a", "b")]), "message details code")
        for cls in errors.Refusal.__subclasses__()
    ),
    (PermanentError("stop"), ""),
    (BudgetExceeded("spent"), ""),
]


@pytest.mark.parametrize(("error", "names"), ERRORS, ids=[type(error).__name__ for error, _ in ERRORS])
def test_an_exception_comes_back_as_it_was(error, names):
    back = again(error)
    assert type(back) is type(error)
    assert str(back) == str(error)
    for name in names.split():
        assert repr(getattr(back, name)) == repr(getattr(error, name))
    assert repr(back.args) == repr(error.args)


@pytest.mark.parametrize("text", ['{"age": 0, "tags": 1, "name": "a"}', "{", "{}"])
@pytest.mark.parametrize("validate", [Form.model_validate_json, lambda text: Form(age="x", name=text)])
def test_a_validation_error_keeps_its_problems(validate, text):
    error = raised(validate, text)
    back = again(error)
    assert type(back) is pydantic.ValidationError
    assert (str(back), back.json()) == (str(error), error.json())


def test_notes_and_eight_causes_are_kept():
    error = None
    for n in range(20):
        error, cause = ValueError(n), error
        error.__cause__ = cause
    error.add_note("while paying")
    back = again(error)
    assert back.__notes__ == ["while paying"]
    seen = []
    while back := back.__cause__:
        seen += back.args
    assert seen == list(range(18, 10, -1))


def test_what_cannot_be_stored_is_left_out_and_the_text_stays():
    error = KeyError(threading.Lock())
    error.lock, error.itself, error.code, error.__cause__ = threading.Lock(), error, 7, error
    back = again(error)
    assert (type(back), str(back), vars(back)) == (KeyError, str(error), {"code": 7})


def test_a_class_that_is_gone_has_a_stand_in_under_its_loaded_bases():
    shop = ModuleType("shop")
    exec("class Lost(KeyError, TimeoutError):\n def __str__(self): return 'lost'", vars(shop))
    error = shop.Lost(1)
    error.code = 7
    back = Codec({}).decode_error(Codec({"shop": shop}).encode_error(error))
    assert isinstance(back, KeyError) and isinstance(back, TimeoutError)
    assert (type(back).__name__, str(back), back.args, back.code) == ("Lost", "lost", (1,), 7)


def test_an_exception_whose_text_raises_is_still_stored():
    class Odd(LookupError):
        def __str__(self):
            raise RuntimeError

    codec = Codec({})
    assert type(codec.decode_error(codec.encode_error(Odd()))) is Odd


def test_a_huge_exception_is_cut_and_keeps_its_classes():
    assert type(again(KeyError("😀" * 10**6))) is KeyError
    group = ExceptionGroup("many", [*(ValueError("x" * 1000) for _ in range(2000)), KeyError()])
    for _ in range(30):
        group = ExceptionGroup("outer", [group])
    assert again(group).subgroup(KeyError) and again(group).subgroup(ValueError)


@pytest.mark.parametrize("text", ["", "1", '{"$py":["error",{"classes":["builtins:SystemExit"],"text":""}]}'])
def test_text_that_is_no_exception_is_said_to_be_unreadable(text):
    assert type(Codec({}).decode_error(text)) is Unreadable


BODY = {"error": {"message": "no funds", "code": "card"}}
HEADERS = {"Authorization": "Bearer SECRET", "Cookie": "a=SECRET", "X-Own": "SECRET"}


class Bank(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b"x" * 10**6 if "large" in self.path else json.dumps(BODY).encode()
        self.send_response(402)
        self.send_header("Content-Length", str(len(body) + ("stalled" in self.path)))
        for header in [
            ("Content-Type", "application/json"),
            ("Retry-After", "3"),
            ("Set-Cookie", "s=SECRET"),
        ]:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)
        if "stalled" in self.path:
            self.rfile.read(1)

    do_POST = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def bank():
    with ThreadingHTTPServer(("127.0.0.1", 0), Bank) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def without_secrets(error):
    text = Codec({}).encode_error(error)
    binary = b"".join(base64.b64decode(each) for each in re.findall(r'"bytes","(.*?)"', text))
    assert "SECRET" not in text and b"SECRET" not in binary
    assert base64.b64encode(b"ann:SECRET").decode() not in text
    back = Codec({}).decode_error(text)
    assert type(back) is type(error)
    return back


@pytest.mark.parametrize("client", [httpx, httpx2, requests])
def test_a_status_error_keeps_its_response_and_no_credentials(bank, client):
    response = client.get(f"http://ann:SECRET@{bank}/pay?n=1&api_key=SECRET", headers=HEADERS)
    back = without_secrets(raised(response.raise_for_status))
    assert (back.response.status_code, back.response.json()) == (402, BODY)
    assert back.response.headers["retry-after"] == "3"
    assert back.request.method == "GET"
    assert str(back.request.url) == str(back.response.url) == f"http://{bank}/pay?n=1&api_key=***"
    assert str(raised(back.response.raise_for_status)) == str(back)


@pytest.mark.parametrize("client", [httpx, httpx2, requests])
def test_a_connection_error_keeps_its_request(client):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        error = raised(client.get, f"http://ann:SECRET@{address}/", headers=HEADERS)
    back = without_secrets(error)
    assert (str(back), str(back.request.url)) == (str(error), f"http://{address}/")


def test_a_large_body_is_cut(bank):
    back = again(raised(httpx.get(f"http://{bank}/large").raise_for_status))
    assert back.response.content == b"x" * 65536


@pytest.mark.parametrize("sdk", [openai.OpenAI, anthropic.Anthropic])
def test_a_model_clients_error_keeps_its_response(bank, sdk):
    with sdk(api_key="SECRET", base_url=f"http://{bank}", max_retries=0) as client:
        error = raised(client.post, "/pay", cast_to=object, body={"card": "SECRET"})
    back = without_secrets(error)
    assert (back.status_code, back.body, str(back)) == (402, error.body, str(error))
    assert (back.response.json(), back.request.url) == (BODY, error.request.url)


@pytest.mark.parametrize("path", ["pay", "stalled"])
def test_urllibs_error_keeps_its_body(bank, path, monkeypatch):
    monkeypatch.setattr(http, "BODY_SECONDS", 0.5)
    url = f"http://{bank}/{path}"
    with raised(urllib.request.urlopen, urllib.request.Request(url, headers=HEADERS)) as error:
        with without_secrets(error) as back:
            assert (back.code, back.status, back.reason, back.url) == (402, 402, "Payment Required", url)
            assert (back.headers["Retry-After"], str(back)) == ("3", str(error))
            assert json.load(back) == BODY
        assert json.load(error) == BODY


def test_credentials_in_other_exceptions_are_left_out():
    url = "https://ann:SECRET@example.com/a.git"
    error = subprocess.CalledProcessError(1, ["git", "clone", url], stderr=url.encode())
    error.headers, error.cookies = {"Authorization": "SECRET", "Date": "today"}, {"s": "SECRET"}
    error.sent = httpx.Headers(HEADERS)
    error.long = "x" * (65536 - len("https://ann:SECRET")) + url
    back = without_secrets(error)
    assert (back.cmd[2], back.headers["Date"]) == ("https://example.com/a.git", "today")
    with urllib.error.HTTPError(url, 404, "gone", {"Set-Cookie": "SECRET"}, None) as made:
        without_secrets(made).close()
