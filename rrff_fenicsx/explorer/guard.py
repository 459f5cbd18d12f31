"""Keeps pages of other sites away from the explorer, and the explorer away from the network."""

from __future__ import annotations

import ipaddress
import socket
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web

# Vue compiles its templates with eval, and Vuetify sets styles inline.
_OWN_CONTENT = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:"
_NOTEBOOKS = "http://localhost:* http://127.0.0.1:* vscode-webview: vscode-file:"


def guard(host: str, in_notebook: bool) -> Any:
    """An aiohttp middleware for a server that listens on ``host``."""
    names = {"localhost", host.lower(), socket.gethostname().lower()}
    framers = _NOTEBOOKS if in_notebook else "'none'"
    policy = f"{_OWN_CONTENT}; frame-ancestors {framers}"

    @web.middleware
    async def middleware(request: web.Request, handler: Any) -> web.StreamResponse:
        # Another site can point its own name at this machine, and would then be its own origin.
        if not _is_own(request.host, names):
            raise web.HTTPForbidden(text="Open the explorer as localhost, or by its IP address.")
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != request.host:
            raise web.HTTPForbidden(text="The explorer answers only its own page.")
        # trame's page would take the address of another server from its query.
        if request.query_string and request.path.endswith(("/", ".html")):
            raise web.HTTPFound("./")
        # Deflating a frame takes longer than predicting it, and floats hardly shrink.
        headers = request.headers.copy()
        headers.popall("Sec-WebSocket-Extensions", None)
        response = await handler(request.clone(headers=headers))
        if not response.prepared:
            response.headers["Content-Security-Policy"] = policy
        return response

    return middleware


def _is_own(authority: str, names: set[str]) -> bool:
    """The port may be any, since SSH and containers forward one port to another."""
    try:
        name = urlsplit(f"//{authority}").hostname or ""
        return name in names or ipaddress.ip_address(name) is not None
    except ValueError:
        return False
