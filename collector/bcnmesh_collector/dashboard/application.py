"""The web application: the page's files, the API, and the guards round both."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from bcnmesh.errors import InputError, quoted
from bcnmesh_collector.dashboard.api import Api, as_json
from bcnmesh_collector.dashboard.listener import Listener
from bcnmesh_collector.dashboard.query import BadQueryError
from bcnmesh_collector.dashboard.source import UnavailableError

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_STATIC = files(__package__) / "static"


def _digest_of_inline_script() -> str:
    script = (_STATIC / "index.html").read_text("utf-8").split("<script>")[1].split("</script>")[0]
    return b64encode(sha256(script.encode()).digest()).decode()


_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; "
    f"script-src 'self' 'sha256-{_digest_of_inline_script()}'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "bcnmesh",
}


def application(listener: Listener, api: Api) -> web.Application:
    app = web.Application(middlewares=[_guard(listener)])
    app.add_routes(api.routes())
    # A route for each file, so that no path from a request ever reaches the file system.
    for file in _STATIC.iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            route = "/" if file.name == "index.html" else f"/static/{file.name}"
            app.router.add_get(route, _constant(file.read_bytes(), content_type))
    app.on_response_prepare.append(_add_headers)
    return app


def _constant(body: bytes, content_type: str) -> Handler:
    async def respond(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return respond


def _guard(listener: Listener) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if not listener.answers_to(host):
            advice = "use localhost or an IP address, or allow the name with --http-name"
            return _refusal(403, f"this server does not answer to {quoted(host)}; {advice}")
        try:
            return await handler(request)
        except BadQueryError as error:
            return _refusal(400, str(error))
        except web.HTTPNotFound:
            return _refusal(404, f"there is nothing at {quoted(request.path)}")
        except web.HTTPMethodNotAllowed as error:
            refusal = _refusal(405, "the dashboard is read-only; use GET")
            refusal.headers["Allow"] = error.headers["Allow"]
            return refusal
        except (UnavailableError, InputError) as error:
            return _refusal(503, str(error))

    return guard


def _refusal(status: int, reason: str) -> web.Response:
    return as_json({"error": reason.encode(errors="replace").decode()}, status)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
