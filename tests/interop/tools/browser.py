"""Debian's Chromium, with no network, driven over the pipe of its DevTools protocol."""

import base64
import itertools
import json
import os
import select
import shutil
import signal
import subprocess

# What a reader could not see: each finding is a line of text.
FAULTS = """(() => {
  document.querySelectorAll("details").forEach(each => each.open = true);
  const found = [], say = (what, e) => found.push(`${what}: ${e.textContent.trim().slice(0, 60)}`);
  const root = document.documentElement, box = e => e.getBoundingClientRect();
  if (root.scrollWidth > WIDTH) found.push(`the page is ${root.scrollWidth} px wide`);
  for (const e of document.querySelectorAll("body :not(svg, svg *)"))
    if (e.clientWidth && e.scrollWidth > e.clientWidth + 1 && !e.matches(".arrow"))
      say("overflows", e);
  for (const svg of document.querySelectorAll("svg")) {
    const frame = box(svg), texts = [...svg.querySelectorAll("text")].map(e => [e, box(e)]);
    if (!frame.width) continue;
    if (frame.width / svg.viewBox.baseVal.width < 0.8) say("too small to read", svg);
    for (const e of svg.querySelectorAll("text, rect, path, polyline")) {
      const b = box(e);
      const out = Math.max(frame.left - b.left, b.right - frame.right,
                           frame.top - b.top, b.bottom - frame.bottom);
      if ((b.width || b.height) && out > 1) say(`${e.tagName} is cut off`, e);
    }
    texts.forEach(([e, a], n) => texts.slice(n + 1).forEach(([other, b]) => {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (across > 1 && down > 3) say(`covers ${other.textContent}`, e);
    }));
  }
  return found;
})()"""
_FLAGS = (
    *("--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--remote-debugging-pipe"),
    "--no-sandbox",  # It does not start as root otherwise, and the network namespace needs root.
)


class Browser:
    def __init__(self, profile):
        program = shutil.which("chromium")
        assert program, "Chromium is not installed. Run: make peers"
        argv = ["unshare", "--net", program, *_FLAGS, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *argv],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._numbers, self._unread, self._session = itertools.count(1), b"", {}
        self._events = []

    def __enter__(self):
        try:
            target = self._call("Target.createTarget", url="about:blank")
            self._session = self._call("Target.attachToTarget", **target, flatten=True)
            self._call("Page.enable")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        with self._process:
            os.killpg(self._process.pid, signal.SIGKILL)

    def open(self, path, width):
        self._width, self._events = width, []
        self._call("Emulation.setScrollbarsHidden", hidden=True)  # As on a phone.
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **metrics)
        assert "errorText" not in self._call("Page.navigate", url=path.as_uri())
        while "Page.loadEventFired" not in self._events:
            self._read()

    def evaluate(self, expression):
        reply = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def faults(self):
        return self.evaluate(FAULTS.replace("WIDTH", str(self._width)))

    def screenshot(self, path, top=0, height=800):
        clip = {"x": 0, "y": top, "width": self._width, "height": height, "scale": 1}
        reply = self._call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(reply["data"]))

    def _call(self, method, **params):
        number = next(self._numbers)
        request = {"id": number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (reply := self._read()).get("id") != number:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium is silent."
            more = os.read(self._process.stdout.fileno(), 1 << 20)
            assert more, "Chromium has ended."
            self._unread += more
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        self._events.append(message.get("method"))
        return message
