"""A network between a client and a real service that fails when and how a test says."""

import httpx


class FlakyNetwork(httpx.BaseTransport, httpx.AsyncBaseTransport):
    """Asks `fault(request)` what becomes of each request.

    None: it is delivered. "refused": it never leaves. "lost": it is applied and the reply is
    lost. "503": it is applied and answered with 503. A Response: that is the reply.
    """

    def __init__(self):
        self._real = httpx.HTTPTransport(verify=False)
        self.requests, self.statuses = [], []
        self.heal()

    def heal(self):
        self.fault = lambda request: None

    def cut(self):
        self.fault = lambda request: "refused"

    def fail_next(self, *faults, method="POST"):
        queue = list(faults)
        self.fault = lambda request: queue.pop(0) if queue and request.method == method else None

    @property
    def posts(self):
        return [request for request in self.requests if request.method == "POST"]

    def handle_request(self, request):
        self.requests.append(request)
        fault = self.fault(request)
        if isinstance(fault, httpx.Response):
            return fault
        if fault == "refused":
            raise httpx.ConnectError("Connection refused")
        response = self._real.handle_request(request)
        content = b"".join(response.stream)
        response.close()
        self.statuses.append(response.status_code)
        if fault == "lost":
            raise httpx.ReadError("Connection reset")
        if fault == "503":
            return httpx.Response(503, json={"detail": "The store is away."})
        return httpx.Response(response.status_code, headers=response.headers, content=content)

    async def handle_async_request(self, request):
        return self.handle_request(request)

    def close(self):
        self._real.close()

    async def aclose(self):
        self.close()
