"""Serves a scene with trame."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import html
import socket
import sys
import webbrowser
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from trame_server import Server
from trame_vtk.modules import common as vtk_components
from trame_vuetify.module import v3 as vuetify_components

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.explorer.guard import guard
from rrff_fenicsx.explorer.scene import Scene

_PAGE = {
    "serve": {"explorer": str(Path(__file__).with_name("page"))},
    "scripts": ["explorer/explorer.js"],
    "styles": ["explorer/explorer.css"],
    "vue_use": ["rrffExplorer"],
    "state": {"trame__title": "rrff explore", "trame__template_main": "<rrff-explorer />"},
}


class Explorer:
    """A running explorer. At the end of a notebook's cell it shows its page.

    Attributes:
        url: The page's address.
    """

    def __init__(self, scene: Scene, host: str, port: int) -> None:
        self._host, self._port = host, _free_port(host, port)
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self._port}/"
        with _without_arguments():
            self._server = Server("rrff")
        self._server.client_type = "vue3"
        for module in (vuetify_components, vtk_components, _PAGE):
            self._server.enable_module(module)
        for question in (scene.description, scene.frame, scene.save):
            self._server.trigger(question.__name__)(_with_refusals(question))

    def serve(self, browser: bool) -> None:
        """Return at once if an event loop runs, as in a notebook, and otherwise after Ctrl-C."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            with contextlib.suppress(KeyboardInterrupt):
                asyncio.run(self._serve_until_stopped(browser))
        else:
            self._start(in_notebook=True)

    def close(self) -> None:
        """Stop serving, and free the port."""
        self._closing = asyncio.ensure_future(self._stop())

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 640px; border: none"
        return f'<iframe src="{html.escape(self.url)}" style="{style}"></iframe>'

    def __repr__(self) -> str:
        return f"<Explorer at {self.url}>"

    async def _serve_until_stopped(self, browser: bool) -> None:
        def announce(**_: Any) -> None:
            print(f"The explorer is at {self.url}  Press Ctrl-C to stop it.", flush=True)
            if browser:  # A text browser would not return, so it gets a thread.
                asyncio.get_running_loop().run_in_executor(None, webbrowser.open, self.url)

        self._server.controller.on_server_ready.add(announce)
        try:
            await asyncio.shield(self._start(in_notebook=False))
        except asyncio.CancelledError:  # Ctrl-C.
            await self._stop()

    def _start(self, in_notebook: bool) -> asyncio.Task:
        middleware = guard(self._host, in_notebook)
        self._server.controller.on_server_bind.add(
            lambda web: web.app.middlewares.append(middleware)
        )
        with _without_arguments():
            self._task = self._server.start(
                host=self._host,
                port=self._port,
                exec_mode="task",
                backend="aiohttp",
                thread=True,  # Leaves the signals to Python.
                timeout=0,
                disable_logging=True,
            )
        return self._task

    async def _stop(self) -> None:
        if not self._task.done():
            await self._server.ready
            await self._server.stop()


def _with_refusals(question: Callable[..., dict[str, Any]]) -> Callable[..., dict[str, Any]]:
    """An input that the model refuses becomes a message on the page."""

    @functools.wraps(question)
    def answer(*arguments: Any) -> dict[str, Any]:
        try:
            return question(*arguments)
        except InputError as error:
            return {"error": str(error)}

    return answer


def _free_port(host: str, port: int) -> int:
    """``port``, or any if that is 0. trame would report a busy one only later, in a traceback."""
    if not host:
        raise InputError("The host is empty. To listen on all addresses, give 0.0.0.0.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, port), family=family) as trial:
            return trial.getsockname()[1]
    except (OSError, OverflowError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0].rstrip(".")
        raise InputError(
            f"Cannot listen on port {port} of {host}: {reason}. Port 0 takes a free one."
        ) from None


@contextlib.contextmanager
def _without_arguments() -> Iterator[None]:
    """trame reads the program's arguments, where a --host may mean something else."""
    given, sys.argv = sys.argv, [*sys.argv[:1], "--trame-args=--server"]
    try:
        yield
    finally:
        sys.argv = given
