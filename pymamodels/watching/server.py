"""Serve the page and its data, and nothing else."""

import ipaddress
import json
import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pymamodels.errors import InputError
from pymamodels.results.charts import plotly_source
from pymamodels.watching.folder import Folder

_SCRIPT = "text/javascript; charset=utf-8"
# Plotly sets styles inline. Nothing may come from, or go to, another address.
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; form-action 'none'; frame-ancestors 'none'"
)


class WatchServer(ThreadingHTTPServer):
    """Listens from its creation on. Call `serve_forever`."""

    def __init__(self, folder: Path, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.folder, self.lock, own = Folder(folder), threading.Lock(), files(__package__)
        self.pages = {
            "/": ("text/html; charset=utf-8", own.joinpath("page.html").read_bytes()),
            "/page.js": (_SCRIPT, own.joinpath("page.js").read_bytes()),
            "/plotly.js": (_SCRIPT, plotly_source()),
        }
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise InputError(
                f"--host, --port: cannot listen on {host}:{port} ({error.strerror}). Pass another "
                "port, or 0 for any free one."
            ) from None
        self.is_private = _is_loopback(str(self.server_address[0]))

    @property
    def url(self) -> str:
        host = str(self.server_address[0])
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that closes in mid-answer is no fault."""


class _Handler(BaseHTTPRequestHandler):
    server: WatchServer

    def do_GET(self) -> None:
        server, address = self.server, urlsplit(self.path)
        # A web page elsewhere could give its own name our address, and so read the data.
        if server.is_private and not _is_loopback(
            urlsplit(f"//{self.headers['Host']}").hostname or ""
        ):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif address.path == "/data":
            self._send("application/json", self._data(parse_qs(address.query).get("seen", [""])[0]))
        elif address.path in server.pages:
            self._send(*server.pages[address.path])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks twice a second."""

    def _data(self, seen: str) -> bytes:
        try:
            with self.server.lock:
                view = self.server.folder.view(seen)
        except (OSError, ValueError, LookupError, TypeError) as error:
            view = {"version": "", "state": "unreadable", "age": None, "summary": str(error)}
        return json.dumps(view).encode()

    def _send(self, kind: str, content: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(content)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
