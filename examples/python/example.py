"""Drives a Larder proxy over gRPC: writes a file, reads it back, lists, and meets two errors.

Usage: example.py unix:PATH
"""

import argparse
import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue

import grpc

from larder.v1.proxy_pb2 import ListRequest, SessionReply, SessionRequest, StatRequest
from larder.v1.proxy_pb2_grpc import ProxyStub
from larder.v1.types_pb2 import Error

# The most that one read or write carries.
PIECE_BYTES = 1 << 20


class Session:
    """One stream to the proxy, on which each request gets one reply."""

    def __init__(self, proxy: ProxyStub) -> None:
        self._requests: SimpleQueue[SessionRequest | None] = SimpleQueue()
        self._replies = proxy.Session(iter(self._requests.get, None))

    def ask(self, request: SessionRequest) -> SessionReply:
        self._requests.put(request)
        reply = next(self._replies)
        if reply.HasField("error"):
            raise OSError(reply.error.errno, reply.error.message)
        return reply

    def end(self) -> None:
        self._requests.put(None)


@contextmanager
def opened(proxy: ProxyStub, how: SessionRequest.Open) -> Iterator[Session]:
    """Publishes at the end of the block. After an exception, the file stays as it was."""
    session = Session(proxy)
    try:
        with os_errors():
            session.ask(SessionRequest(open=how))
            yield session
            session.ask(SessionRequest(close=SessionRequest.Close()))
    finally:
        session.end()


@contextmanager
def os_errors() -> Iterator[None]:
    """Turns a failed call into an OSError. The protocol's error numbers are those of Linux."""
    try:
        yield
    except grpc.RpcError as failure:
        for item in failure.trailing_metadata() or ():
            if item.key == "larder-error-bin" and isinstance(item.value, bytes):
                error = Error.FromString(item.value)
                raise OSError(error.errno, error.message) from None
        raise OSError(errno.ENOTCONN, f"cannot reach the proxy: {failure.details()}") from None


def write_file(proxy: ProxyStub, path: bytes, content: bytes) -> None:
    how = SessionRequest.Open(path=path, write=True, create=True, truncate=True)
    with opened(proxy, how) as session:
        for offset in range(0, len(content), PIECE_BYTES):
            piece = SessionRequest.Write(offset=offset, data=content[offset : offset + PIECE_BYTES])
            session.ask(SessionRequest(write=piece))


def read_file(proxy: ProxyStub, path: bytes) -> bytes:
    content = bytearray()
    with opened(proxy, SessionRequest.Open(path=path, read=True)) as session:
        while True:
            wanted = SessionRequest.Read(offset=len(content), length=PIECE_BYTES)
            piece = session.ask(SessionRequest(read=wanted)).data
            if not piece:
                return bytes(content)
            content += piece


def list_sizes(proxy: ProxyStub, path: bytes) -> dict[bytes, int]:
    with os_errors():
        pages = proxy.List(ListRequest(path=path))
        return {entry.name: entry.attributes.size for page in pages for entry in page.entries}


def file_size(proxy: ProxyStub, path: bytes) -> int:
    with os_errors():
        return proxy.Stat(StatRequest(path=path)).attributes.size


def tour(proxy: ProxyStub) -> None:
    write_file(proxy, b"from-python.txt", b"Hello from Python\n")
    print("read", read_file(proxy, b"from-python.txt"))
    for name, size in sorted(list_sizes(proxy, b"/").items()):
        print("listed", name, size)
    # A session reports an error in its reply, and any other call in its status.
    for call in (read_file, file_size):
        try:
            call(proxy, b"absent.txt")
        except FileNotFoundError as error:
            print(call.__name__, "failed:", error)


def main() -> None:
    parser = argparse.ArgumentParser(description="Writes from-python.txt through a Larder proxy.")
    parser.add_argument("address", help="unix:PATH, the last word of the proxy's ready line")
    # By default grpcio sends the socket's path as the authority, which HTTP/2 does not allow.
    options = [("grpc.default_authority", "localhost")]
    with grpc.insecure_channel(parser.parse_args().address, options) as channel:
        try:
            tour(ProxyStub(channel))
        except OSError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
