"""HTTP within limits of size and time."""

import http.client
import time
from typing import IO, Any
from urllib import error, parse, request

from handlerd.worker import Worker

SECONDS = 30.0  # for one download, from the name look-up to the last byte


class _Redirections(request.HTTPRedirectHandler):
    def redirect_request(self, req: Any, fp: IO[bytes], *rest: Any, **named: Any) -> Any:
        fp.close()  # urllib would read its body, however long
        return super().redirect_request(req, fp, *rest, **named)


_HANDLERS = (  # no others, so that a redirection cannot lead to a file or to FTP
    request.ProxyHandler,
    request.HTTPHandler,
    request.HTTPSHandler,
    _Redirections,
    request.HTTPDefaultErrorHandler,
    request.HTTPErrorProcessor,
    request.UnknownHandler,
)


class Downloader:
    """A server that has run out of time once is not asked again."""

    def __init__(self) -> None:
        self._slow: set[str] = set()

    def fetch(self, url: str, limit: int, ocsp_question: bytes | None = None) -> bytes:
        """Raises ValueError with the reason."""
        server, worker = parse.urlsplit(url).netloc, Worker("download")
        try:
            if server in self._slow:
                raise TimeoutError
            return worker.submit(lambda: _fetch(url, limit, ocsp_question)).result(SECONDS)
        except TimeoutError:
            self._slow.add(server)
            raise ValueError(f"no complete answer within {SECONDS:g} s") from None
        except error.HTTPError as problem:
            raise ValueError(f"the server answered {problem.code}") from None
        except (OSError, http.client.HTTPException) as problem:
            raise ValueError(str(getattr(problem, "reason", problem))[:200]) from None
        finally:
            worker.close()


def _fetch(url: str, limit: int, question: bytes | None) -> bytes:
    deadline, opener = time.monotonic() + SECONDS, request.OpenerDirector()
    for handler in _HANDLERS:
        opener.add_handler(handler())
    headers = {"Content-Type": "application/ocsp-request"} if question else {}
    ask = request.Request(parse.quote(url, safe="%/:?#[]@!$&'()*+,;="), question, headers)
    data = bytearray()
    with opener.open(ask, timeout=SECONDS + 1) as response:
        promised = response.length or 0
        while max(promised, len(data)) <= limit and time.monotonic() < deadline:
            if not (part := response.read1(1 << 16)):
                return bytes(data)
            data += part
    if max(promised, len(data)) > limit:
        raise ValueError(f"larger than the limit of {limit >> 10} KiB")
    raise TimeoutError
