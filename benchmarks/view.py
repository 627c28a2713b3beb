"""How quickly the console answers in Chromium, and what it costs the job: python -m benchmarks.view [PART ...]."""

import json
import os
import queue
import re
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

import bytewax_graphcpd as gcpd
from benchmarks.common import print_table, run_parts
from benchmarks.speed.measuring import fitted_scan, related
from tests.report.browsing import Console, chromium
from tests.report.serving import answer_at
from tests.support.running import GRAPHCPD, background, eventually

SIZES = 200, 10_000
# Enough to fill the store at 10,000 sensors. After them, ticks come at this rate.
BACKLOG, TICKS_A_SECOND = 1000, 2
TICKS_BETWEEN_SHIFTS = 7

# Notes when each incident has been painted: a task that is queued from a frame's callback runs after that frame.
WATCH_LIST = """
window.painted = {};
new MutationObserver(() => {
  const ids = [...element("incidents").querySelectorAll("a")].map((row) => placeOf(row.hash).incident);
  requestAnimationFrame(() => setTimeout(() => ids.forEach((id) => (painted[id] ??= Date.now() / 1000))));
}).observe(element("incidents"), { childList: true });
"""
# Does what a user would, and returns the seconds until the page has its readings and has been painted.
TIMED = """
const [value, done] = arguments, start = performance.now();
%s;
const look = () => (element("detail").ariaBusy === "true" ? setTimeout(look, 2) : finish());
const finish = () => requestAnimationFrame(() => setTimeout(() => done((performance.now() - start) / 1000)));
setTimeout(look);
"""
SLIDE = TIMED % 'Object.assign(element("slider"), { value }).dispatchEvent(new Event("input"))'
SEARCH = TIMED % 'Object.assign(element("search"), { value }).dispatchEvent(new Event("input"))'
OPEN = TIMED % 'element("matches").firstChild.click()'


@cache
def scattered(size):
    points = np.random.default_rng(0).uniform(size=(size, 2))
    graph = gcpd.Graph.from_coordinates([f"s{number}" for number in range(size)], points)
    return points, gcpd.configure(graph, sigma=1, mean=0, tick=1)


def network(folder, size):
    """Saves a `scan` model of scattered sensors with unit noise, and returns their places and the CSV's header."""
    points, model = scattered(size)
    gcpd.save_model(model, folder / "model.npz")
    return points, f"time,{','.join(model.graph.vertices)}\n"


def line(tick, values):
    return f"{tick}{',%.2f' * len(values) % tuple(values)}\n"


@contextmanager
def job(folder, *flags):
    """Yields a running job, and the address of its view if it has one."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with background(*GRAPHCPD, "run", "--model", folder / "model.npz", *flags, **pipes) as process:
        urls = (found[0] for text in process.stderr if (found := re.search(r"http://\S+", text)))
        yield process, next(urls) if "--view=0" in flags else None


def look_ups(user, size, count):
    """Returns the seconds of each search, and of opening the page of what it found."""
    seconds = []
    for number in np.random.default_rng(2).choice(size, count, replace=False):
        seconds.append([user.browser.execute_async_script(each, f"s{number}") for each in (SEARCH, OPEN)])
        assert user.text("#subject") == f"s{number}" and "read" in user.text("#related output")
    return np.transpose(seconds)


def spread(seconds):
    return f"{np.median(seconds):.3f} / {max(seconds):.3f}"


def answers_at(size, shifts, folder, browser):
    """Returns the seconds from each `open` event to its row on the screen, and those of the slider and of look-ups."""
    (points, header), random, opened = network(folder, size), np.random.default_rng(1), queue.SimpleQueue()
    with job(folder, "--input=-", "--view=0") as (process, url):

        def listen():
            for text in process.stdout:
                if (event := json.loads(text))["state"] == "open" and event["time"] >= BACKLOG:
                    opened.put((event["incident"], time.time()))

        threading.Thread(target=listen, daemon=True).start()
        process.stdin.writelines([header, *(line(tick, random.normal(size=size)) for tick in range(BACKLOG))])
        process.stdin.flush()
        eventually(lambda: (answer_at(url).get("extent") or [0])[-1] >= BACKLOG - 3, 180)
        user = Console(browser).open(url)
        browser.execute_script(WATCH_LIST)
        for tick in range(shifts * TICKS_BETWEEN_SHIFTS + 3):
            values, (number, age) = random.normal(size=size), divmod(tick, TICKS_BETWEEN_SHIFTS)
            if age < 3 and number < shifts:
                # Around a circle in wide strides, so that no shift joins the one before.
                centre = 0.5 + 0.45 * np.array([np.cos(2.4 * number), np.sin(2.4 * number)])
                values[np.argsort(np.linalg.norm(points - centre, axis=1))[:3]] += 5
            process.stdin.write(line(BACKLOG + tick, values))
            process.stdin.flush()
            time.sleep(1 / TICKS_A_SECOND)
        events = dict(opened.get() for _ in range(opened.qsize()))
        painted = eventually(
            lambda: (seen := browser.execute_script("return painted")).keys() >= events.keys() and seen
        )
        steps = [browser.execute_async_script(SLIDE, step) for step in range(30)]
        found = look_ups(user, size, shifts)
    return [painted[incident] - at for incident, at in events.items()], steps, *found


def answers(repeats):
    rows = []
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder, chromium(Path(folder, "profile")) as browser:
            rows.append([f"{size:,}", *map(spread, answers_at(size, 4 * repeats, Path(folder), browser))])
    print_table(["Sensors; seconds, median / worst", "Event to screen", "Slider", "Search", "A sensor's page"], rows)


def report(repeats):
    """Look-ups in reports that are past their size."""
    rows = []
    for size, ticks in ((10_000, 400), (100_000, 40)):
        with tempfile.TemporaryDirectory() as folder, chromium(Path(folder, "profile")) as browser:
            values, page = np.random.default_rng(1).normal(size=(ticks, size)).round(2), Path(folder, "report.html")
            gcpd.run(scattered(size)[1], values).save_report(page)
            found = look_ups(Console(browser).open(page), size, 4 * repeats)
            rows.append([f"{size:,} × {ticks}", f"{page.stat().st_size / 1e6:.0f}", *map(spread, found)])
    print_table(["A report's sensors × ticks", "MB", "Search, s: median / worst", "A sensor's page"], rows)


def stop_reading(stack, url):
    """Ask for the largest answers on several connections, and read none of the answers."""
    for path in ["/network", "/heat"] * 4:
        stuck = stack.enter_context(socket.socket())
        stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stuck.connect(("127.0.0.1", urlsplit(url).port))
        stuck.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())


def clocks(process):
    """The wall clock, and the processor time that a process has used."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return np.array([time.perf_counter(), (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")])


def seconds_for_backlog(folder, browser, watcher):
    """Times the job between the incidents near the start and the end of its input, which leaves out its start-up.

    Returns the wall and the processor seconds of a tick, and what `view_meter` says.
    """
    flags = ["--input", folder / "in.csv", f"--set=plugins={Path(__file__).with_name('view_meter.py')}"]
    flags += [] if watcher == "No view" else ["--view=0"]
    with job(folder, *flags) as (process, url), ExitStack() as stack:
        times = ((json.loads(text)["time"], clocks(process)) for text in process.stdout)
        first, started = next(times)
        if watcher == "Browsers that stop reading":
            stop_reading(stack, url)
        elif watcher == "Chromium, on the same cores":
            threading.Thread(target=browser.get, args=(url,), daemon=True).start()
        *_, (last, ended) = times
        own = float(re.search(r"view ÷ rest: (\S+)", process.stderr.read())[1])
    browser.get("about:blank")
    return [*(ended - started) / (last - first), own]


def cost(repeats, is_fitted=True):
    size, ticks, random = SIZES[-1], 1200, np.random.default_rng(1)
    watchers = ["No view", "A view, with no browser", "Browsers that stop reading", "Chromium, on the same cores"]
    with tempfile.TemporaryDirectory() as name, chromium(Path(name, "profile")) as browser:
        folder, values = Path(name), random.normal(size=(ticks, size))
        header, graph = network(folder, size)[1], scattered(size)[1].graph
        if is_fitted:
            fitted_scan(folder / "model.npz", graph)
            values = related(graph, values)
        values[20:25, 0] += 20
        values[-5:, 1] += 20
        (folder / "in.csv").write_text(header + "".join(map(line, range(ticks), values)))
        seconds = np.array([[seconds_for_backlog(folder, browser, each) for each in watchers] for _ in range(repeats)])
    ratios = np.median(seconds[:, :, :2] / seconds[:, :1, :2], axis=0)
    rows = [
        [name, f"{size / each[0]:,.0f}", *(f"{ratio:.2f}" for ratio in own), f"{each[2]:.3f}"]
        for name, each, own in zip(watchers, np.median(seconds, axis=0), ratios, strict=True)
    ]
    columns = ["Readings a second", "Time ÷ no view", "Processor time ÷ no view", "The view's code ÷ the rest"]
    print_table([f"{size:,} sensors", *columns], rows)


if __name__ == "__main__":
    parts = {"answers": answers, "report": report, "cost": cost, "stated": partial(cost, is_fitted=False)}
    run_parts(__doc__, "repeats", 3, parts)
