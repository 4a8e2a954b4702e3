import os
import sys
from textwrap import dedent

import pytest

from xmlpipeline.config import ConfigError, load_config

HELLO = """
import attrs

@attrs.frozen
class Greeting:
    name: str

async def greet(payload: Greeting, ctx):
    return payload

def echo(payload, ctx):
    return payload
"""


class Folder:
    """An organism's folder, which starts with `handlers/hello.py`."""

    def __init__(self, path):
        self.path = path
        self.file = path / "organism.yaml"
        self.write("handlers/__init__.py", "")
        self.write("handlers/hello.py", HELLO)

    def write(self, name, content):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode())
        return path

    def load(self, content=None):
        if content is not None:
            self.write(self.file.name, content)
        return load_config(self.file)

    def agent(self, keys):
        [agent] = self.load(f"agents: [{{name: a, {keys}}}]").agents
        return agent

    def handler(self, dotted):
        return self.agent(f"payload: {{}}, handler: {dotted}").handler

    def error(self, content=None):
        with pytest.raises(ConfigError) as caught:
            self.load(content)
        return caught.value

    def mistakes(self, content=None):
        """Each as `line:column: problem`."""
        return [str(problem).removeprefix(f"{self.file}:") for problem in self.error(content).details]

    def mistake(self, content=None):
        [only] = self.mistakes(content)
        return only


@pytest.fixture
def new_folder(tmp_path):
    """Makes folders; afterwards, takes what was loaded from them out of the process."""
    modules, path, environ = sys.modules.copy(), sys.path.copy(), os.environ.copy()
    yield lambda name: Folder(tmp_path / name)
    for name, module in sys.modules.copy().items():
        if modules.get(name) is not module and str(tmp_path) in repr(getattr(module, "__spec__", "")):
            del sys.modules[name]
    sys.modules.update(modules)
    sys.path[:] = path
    os.environ.clear()
    os.environ.update(environ)


@pytest.fixture
def folder(new_folder):
    return new_folder("demo")
