"""Runs the help desk on this machine, with stand-ins for the shop's web site and for a model.

Do not deploy this file: it signs anyone in as any customer.
"""

import json
import os
import runpy
import secrets
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dotenv
import jwt
import scripted_model

HERE = Path(__file__).resolve().parent
PORT = os.environ.get("PORT", "8765")
SHOP_PORT = os.environ.get("SHOP_PORT", "8766")


def token_for(customer: str) -> str:
    """Your site does this for the customer who has signed in."""
    claims = {"sub": customer, "iss": "shop", "aud": "support", "exp": int(time.time()) + 900}
    return jwt.encode(claims, os.environ["JWT_SECRET"], "HS256")


class Site(SimpleHTTPRequestHandler):
    """Serves the files in page/, tokens, and the scripted model."""

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/session":
            session = {"api": f"http://127.0.0.1:{PORT}/api/v1", "token": token_for(request["customer"])}
            self.begin("application/json")
            self.wfile.write(json.dumps(session).encode())
        elif self.path == "/v1/chat/completions":
            self.begin("text/event-stream")
            with suppress(ConnectionError):  # The customer has pressed Stop.
                for chunk in scripted_model.chat_completion(request):
                    self.wfile.write(f"data: {json.dumps(chunk)}\n\n".encode())
        else:
            self.send_error(404)

    def begin(self, media_type: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", media_type)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


def load_secrets() -> None:
    """Read .env, and add the secrets that it lacks."""
    file = HERE / ".env"
    file.touch(mode=0o600)
    dotenv.load_dotenv(file)
    for name in ("JWT_SECRET", "STAFF_KEY"):
        if not os.environ.get(name):
            os.environ[name] = secrets.token_hex(32)
            dotenv.set_key(file, name, os.environ[name])


def main() -> None:
    load_secrets()
    try:
        site = ThreadingHTTPServer(("127.0.0.1", int(SHOP_PORT)), partial(Site, directory=HERE / "page"))
    except OSError as error:
        sys.exit(f"Cannot serve the chat on port {SHOP_PORT}: {error.strerror}. Set SHOP_PORT to another.")
    threading.Thread(target=site.serve_forever, daemon=True).start()
    url = os.environ["SHOP_URL"] = f"http://127.0.0.1:{site.server_port}"
    if not os.environ.get("MODEL"):
        os.environ.update(MODEL="scripted", MODEL_PROVIDER="openai", MODEL_URL=f"{url}/v1")
        os.environ.update(INPUT_PRICE="1", OUTPUT_PRICE="4")
    print(f"The customers' chat: {url}/\nThe console's key is STAFF_KEY, in {HERE / '.env'}\n", flush=True)

    sys.argv[1:] = ["run", str(HERE), "--port", PORT]
    runpy.run_module("xmlpipeline", run_name="__main__")


if __name__ == "__main__":
    main()
