import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pooch
import pytest

from tlmtl.datasets import sources

CONTENT = b"a,b\n1,2\n"
NAME = "toy/toy.csv"


@pytest.fixture
def register(monkeypatch, tmp_path):
    """Replace every source by one file on a loopback port, and the cache by an empty folder."""
    monkeypatch.delenv("TLMTL_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")

    def register(port, content=CONTENT):
        source = sources.Source(hashlib.sha256(content).hexdigest(), f"http://127.0.0.1:{port}/toy.csv")
        monkeypatch.setattr(sources, "SOURCES", {NAME: source})

    return register


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.n_requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(CONTENT)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.n_requests = 0
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once(register, server):
    register(server.server_port)
    assert [sources.fetch(NAME).read_bytes() for _ in range(2)] == [CONTENT, CONTENT]
    assert server.n_requests == 1


def test_a_download_with_another_checksum_is_not_kept(register, server, tmp_path):
    register(server.server_port, b"something else")
    with pytest.raises(ValueError, match="SHA256"):
        sources.fetch(NAME)
    assert not (tmp_path / "cache" / NAME).exists()


def test_without_a_network_the_error_says_where_to_put_the_file(register, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        register(closed.getsockname()[1])
        with pytest.raises(OSError, match="TLMTL_DATA") as error:
            sources.fetch(NAME)
    assert str(tmp_path / "cache" / NAME) in str(error.value)


def test_the_users_folder_is_only_read(register, server, monkeypatch, tmp_path):
    register(server.server_port)
    monkeypatch.setenv("TLMTL_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="unset TLMTL_DATA"):
        sources.fetch(NAME)
    path = tmp_path / NAME
    path.parent.mkdir()
    path.write_bytes(b"edited")
    with pytest.raises(ValueError, match="SHA-256"):
        sources.fetch(NAME)
    path.write_bytes(CONTENT)
    assert sources.fetch(NAME) == path
    assert server.n_requests == 0
