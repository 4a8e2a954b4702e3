import pytest

from xmlpipeline.resources.fingerprint import fingerprint

CODE = """
import contextlib, dataclasses, functools, logging

log = logging.getLogger("shop")
URL = "one"
OPTIONS = {"size": 5}

@dataclasses.dataclass
class Settings:
    user: str

settings = Settings("ann")

class Pool:
    def close(self):
        return "gently"

def connect(retries=3):
    log.info("connecting")
    return Pool(URL, settings.user, **OPTIONS)

@contextlib.contextmanager
def open_db():
    yield [connect() for _ in "ab"]

opener = functools.partial(open_db, timeout=10)

def handler():
    return "old"
"""


def of(code):
    exec(code, module := {"__name__": __name__})
    return fingerprint(module["opener"], {__name__})


@pytest.mark.parametrize(("old", "new"), [('"old"', '"new"'), ("def connect", "# A comment.\n\ndef connect")])
def test_the_rest_of_the_module_makes_no_difference(old, new):
    assert of(CODE) == of(CODE.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("yield [", "yield 1, ["),
        ('"one"', '"two"'),
        ("5", "6"),
        ("ann", "bob"),
        ("gently", "now"),
        ("=3", "=4"),
        ("=10", "=11"),
    ],
)
def test_what_the_function_uses_does(old, new):
    assert of(CODE) != of(CODE.replace(old, new))
