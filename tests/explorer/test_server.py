import asyncio
import socket
import sys

import aiohttp
import psutil
import pytest

import rrff_fenicsx as rf


def while_serving(model, check):
    """As in a notebook, where an event loop already runs."""

    async def session():
        explorer = model.explore()
        try:
            async with aiohttp.ClientSession(explorer.url) as client:
                await explorer._server.ready
                await check(explorer, client)
        finally:
            explorer.close()
            await explorer._task

    asyncio.run(session())


def listening():
    own = psutil.Process().net_connections()
    return {tuple(c.laddr) for c in own if c.status == psutil.CONN_LISTEN}


def test_it_listens_on_loopback_until_it_is_closed(wave, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["mine.py", "--trame-args=--no-http"])
    before = listening()

    async def check(explorer, client):
        ((host, port),) = listening() - before
        assert explorer.url == f"http://{host}:{port}/" and host == "127.0.0.1"
        assert f'<iframe src="{explorer.url}"' in explorer._repr_html_()
        assert (await client.get("/explorer/explorer.html")).status == 200

    for _ in range(2):
        while_serving(wave, check)
        assert listening() == before


def test_other_origins_are_refused(wave):
    async def check(explorer, client):
        for origin in ("http://other.test", "null", "http://127.0.0.1:1"):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect("/ws", origin=origin)
        await (await client.ws_connect("/ws", origin=explorer.url.rstrip("/"))).close()
        for host, status in {"other.test": 403, "localhost:9000": 200, "[::1]:9000": 200}.items():
            headers = {"Host": host, "Origin": f"http://{host}"}
            assert (await client.get("/index.html", headers=headers)).status == status

        page = await client.get("/index.html?sessionURL=elsewhere")
        assert not page.url.query
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]

    while_serving(wave, check)


def test_a_busy_port_is_named(wave):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(rf.InputError, match=f"port {port} of 127.0.0.1: Address already in"):
            wave.explore(port=port)


def test_a_missing_extra_gives_the_pip_line(wave, monkeypatch):
    monkeypatch.setitem(sys.modules, "trame_vtk", None)
    with pytest.raises(rf.InputError, match=r"pip install .*\[explore\]"):
        wave.explore()


@pytest.mark.slow
def test_two_ranks_are_refused_in_one_line(launch):
    result = launch(2, "-m", "rrff_fenicsx", "explore", "model.h5", check=False)
    assert result.returncode and result.stderr.count("runs on one rank, not 2") == 1
