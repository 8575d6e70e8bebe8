"""A request that never ends loses its connection, and an answer that takes long does not."""

import socket
import threading
from contextlib import ExitStack

import pytest
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from monitor.service.config.address import free_addresses
from monitor.service.http import server
from tests.support.servers import PATIENCE_S, eventually

WHOLE = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
UNFINISHED = [b"", WHOLE[:-2], WHOLE + WHOLE[:5], b"POST /echo HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n1"]


@pytest.fixture
def client(monkeypatch):
    async def echo(request):
        while (await request.receive()).get("more_body"):
            pass
        return PlainTextResponse("")

    def client(sent):
        connection = parts.enter_context(socket.create_connection(address, PATIENCE_S))
        connection.sendall(sent)
        return connection

    monkeypatch.setattr(server, "REQUEST_S", 0.5)
    (address,), client.release = free_addresses(1), threading.Event()
    routes = [
        Route("/", lambda _: PlainTextResponse("fast")),
        Route("/slow", lambda _: PlainTextResponse(str(client.release.wait(PATIENCE_S)))),
        Route("/echo", echo, methods=["POST"]),
    ]
    with server.serving(routes, address, None), ExitStack() as parts:
        yield client


def test_half_sent_requests_are_closed_while_a_slow_answer_still_comes(client):
    slow = client(WHOLE.replace(b"GET /", b"GET /slow"))
    for connection in [client(sent) for sent in UNFINISHED * 50]:
        while connection.recv(1000):
            pass
    client.release.set()
    assert slow.recv(1000).startswith(b"HTTP/1.1 200")


def test_trickling_does_not_put_it_off(client):
    def closed():
        try:
            connection.sendall(b"a")
        except ConnectionError:
            return True

    connection = client(WHOLE + WHOLE[:-2] + b"Name: ")
    eventually(closed)
