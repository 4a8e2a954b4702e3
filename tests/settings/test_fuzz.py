"""Whatever a file holds, it loads or raises ConfigError. FUZZ_ROUNDS=100000 makes a long run."""

import json
import os
import random
import re
from collections import Counter

from xmlpipeline.config import ConfigError

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300"))

GOOD = """\
x-base: &base {timeout: 30s, retry: {attempts: 2, backoff: 1s}}
organism: {name: demo, description: text, grace: 1s}
server: {host: localhost, port: "${PORT:-1}", origins: ["https://a.example"], rate_limit: {requests: 1}}
auth: {keys: [{key_env: DEMO_KEY, role: admin}], jwt: {jwks_url: "https://a.example/keys"}}
store: data.db
limits: {max_payload: 4MiB}
retention: {finished_threads: 30d}
models: {smart: {provider: openai, model: m, base_url: "http://localhost/v1"}}
mcp: {files: {command: [serve], env: {TOKEN: abcd}}}
agents:
  - name: a
    <<: *base
    handler: handlers.hello.greet
    reply_class: handlers.hello.Greeting
    peers: [b, files.read]
  - name: b
    model: smart
    prompt: |
      Hello
    payload: {q: str, n: int?, inner: {tags: "list[str]"}}
"""
DOTENV = "DEMO_KEY=0123456789\nexport PORT='8000' # why\n"
PIECES = [
    *"[]{}:,-?*&!|>'\"#%@`~\t\n \0\\/.=",
    *[
        "",
        "null",
        "[]",
        "{}",
        "[[a]]",
        "{a: b}",
        "*base",
        "<<",
        "---\n",
        "!!set ",
        "${",
        "${X}",
        "${DEMO_KEY}",
    ],
    *["-1", "0", "1e999", "nan", "9" * 5000, "a" * 300, "٣", "²", "\u2028", "\ufeff", "😀", "http://[", "~x"],
    *['"\\0"', '"\\ud800"', '"\\e[2J"', '""', "name", "schema", "payload", "handler", "tls", "__class__"],
]


def mutate(text, rng):
    parts = re.split(r"([\w.$]+)", text)
    for _ in range(rng.randint(1, 3)):
        index = rng.randrange(len(parts)) if rng.random() < 0.3 else rng.randrange(1, len(parts), 2)
        piece = rng.choice(PIECES if rng.random() < 0.7 else parts)
        parts[index] = piece if rng.random() < 0.7 else parts[index] + piece
    content = "".join(parts).encode(rng.choice(["utf-8"] * 9 + ["utf-16"]))
    return content[: rng.randrange(len(content) + 1)] if rng.random() < 0.05 else content


def test_a_damaged_file_loads_or_is_refused_with_located_mistakes(folder):
    rng = random.Random(1)
    outcomes = Counter()
    for _ in range(ROUNDS):
        in_dotenv = rng.random() < 0.1
        folder.write(".env", mutate(DOTENV, rng) if in_dotenv else DOTENV)
        try:
            spec = folder.load(GOOD if in_dotenv else mutate(GOOD, rng))
        except ConfigError as error:
            assert error.details
            for problem in error.details:
                assert re.search(r":\d+:\d+$", problem.path)
                assert problem.problem.isprintable()
            outcomes["refused"] += 1
        else:
            json.dumps(spec.shown, allow_nan=False, ensure_ascii=False).encode()
            outcomes["loaded"] += 1
    assert min(outcomes["loaded"], outcomes["refused"]) > ROUNDS // 50
