"""Browsers with none of their own traffic, and the console as a user handles it."""

import os
import re
import shutil
from urllib.parse import quote

import pytest
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from tests.support.running import eventually

QUIET = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
DESKTOP, PHONE = (1400, 950), (390, 800)
HOSTILE = ["</script><script>window.ran=1</script>", '<img src=x onerror="window.ran=1">', "=1+1", "<b>&amp;$script#é"]
# Firefox runs a test's scripts apart from the page's own names, and sees only what is on `window`.
EXPOSE = """
if (document.body?.dataset.ready && !window.view) {
  const textContent = "Object.assign(window, { view, map, heat, detail })";
  document.head.appendChild(Object.assign(document.createElement("script"), { textContent })).remove();
}
"""
VISIBLE = "[...document.querySelectorAll(arguments[0])].filter(each => each.checkVisibility())"


def chromium(profile):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "window-size=1400,1150", f"user-data-dir={profile}", *QUIET.split()]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def firefox_binary():
    return shutil.which("firefox-esr") or shutil.which("firefox")


def firefox():
    options = webdriver.FirefoxOptions()
    options.binary_location = firefox_binary()
    options.add_argument("-headless")
    # It then resolves no name, and so reaches only the addresses that a test gives it.
    options.set_preference("network.dns.disabled", True)
    return webdriver.Firefox(options, webdriver.FirefoxService(shutil.which("geckodriver")))


class Console:
    """A user at a browser. Scripts only read the page, and say where on a canvas something is drawn."""

    def __init__(self, browser, size=DESKTOP, dark=False):
        self.browser, self.is_phone = browser, size == PHONE
        self.is_chromium = browser.name != "firefox"
        if not self.is_chromium:
            browser.set_window_size(*size)
            return
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": self.is_phone}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": self.is_phone, "maxTouchPoints": 5})
        self.prefer("dark" if dark else "light")

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def open(self, page, **place):
        self.leave()
        address = "&".join(f"{key.rstrip('_')}={quote(str(value), safe='')}" for key, value in place.items())
        self.browser.get((page if isinstance(page, str) else page.as_uri()) + f"#{address}" * bool(place))
        eventually(lambda: self.ask("document.body?.dataset.ready") or self.errors(), 60)
        assert self.ask("document.body.dataset.ready"), self.text("#problems")
        return self

    def leave(self):
        self.browser.get("about:blank")
        self.errors()

    def errors(self):
        """What the page has logged since the last call, such as a blocked request. Firefox does not tell."""
        entries = self.browser.get_log("browser") if self.is_chromium else []
        return [entry["message"] for entry in entries if entry["level"] == "SEVERE"]

    def ask(self, code, *arguments):
        return self.browser.execute_script(f"{'' if self.is_chromium else EXPOSE}return {code}", *arguments)

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        """The visible text of each element, read at one moment, since a live page replaces its elements."""
        return self.ask(f"{VISIBLE}.map(each => each.innerText.trim())", selector)

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def sees(self, selector, *parts):
        """Waits until an element has these in its text."""
        try:
            eventually(lambda: all(part in self.text(selector) for part in parts), 30)
        except AssertionError:
            raise AssertionError(f"{selector} lacks some of {parts}: {self.text(selector)!r}") from None

    def settle(self):
        """Waits until the detail has its readings."""
        look = "document.querySelector('[aria-busy=true]') ? setTimeout(look, 5) : arguments[0]()"
        self.browser.execute_async_script(f"const look = () => {look}; look()")

    def click(self, selector, text=""):
        """Clicks the first visible element that has some text."""
        code = f"{VISIBLE}.find(each => each.innerText.includes(arguments[1]))"
        target = eventually(lambda: self.ask(code, selector, text), 30)
        self.ask("arguments[0].scrollIntoView({block: 'nearest'})", target)
        if self.is_phone:
            self._await_frame()
            box = self.ask("arguments[0].getClientRects()[0]", target)
            self.ask("void (window.clicked = false, addEventListener('click', () => (clicked = true), true))")
            self._touch("touchStart", [{"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}])
            self._touch("touchEnd", [])
            eventually(lambda: self.ask("clicked"), 10)
        else:
            target.click()
        self.settle()

    def press(self, *keys):
        webdriver.ActionChains(self.browser).send_keys(*keys).perform()
        self.settle()

    def search(self, text):
        """Types into the search box, opens the first match, and returns all that were shown."""
        self.find("input[type=search]").send_keys(text)
        matches = self.texts("#matches [role=option] > span")
        self.press(Keys.ENTER)
        return matches

    def choose(self, name, text):
        Select(self.find(f"select[name={name}]")).select_by_visible_text(text)

    def enter(self, name, value):
        """Sets a field of the span as its picker does, since what one types into a date depends on the locale."""
        code = "Object.assign(arguments[0], {value: arguments[1]}).dispatchEvent(new Event('change'))"
        self.ask(code, self.find(f"#detail-span [name={name}]"), str(value))
        self.settle()

    def table(self):
        """The rows of a sensor's readings."""
        if not self.text("#table"):
            self.click("summary", "as a table")
        return [row.split("\t") for row in eventually(lambda: self.texts("#table tbody tr"), 30)]

    def facts(self):
        return dict(zip(self.texts("#facts dt"), self.texts("#facts dd"), strict=True))

    def means(self, sensor):
        """What is said to have been read and expected at a sensor of an incident."""
        said = dict(zip(self.texts("#traces .heading a"), self.texts("#traces .means"), strict=False))[sensor]
        return [float(each) for each in re.search(r"read (\S+), expected (\S+),", said).groups()]

    def on_screen(self, selector, *points):
        """Scrolls a canvas into view, and returns where some of its points then are."""
        code = "(e => [e.scrollIntoView({block: 'center'}), e.getBoundingClientRect()][1])(arguments[0])"
        corner = self.ask(code, self.find(selector))
        self._await_frame()
        return [(round(corner["x"] + x), round(corner["y"] + y)) for x, y in points]

    def drag(self, selector, *strokes):
        """Moves a mouse, or a finger for each stroke, from its first point to its last. One point is a click."""
        strokes = [self.on_screen(selector, *stroke) for stroke in strokes]
        if self.is_phone and self.is_chromium:
            steps = 8 if len(strokes[0]) > 1 else 0
            for step in range(steps + 1):
                ends = [(a, b, step / max(steps, 1)) for a, b in ((each[0], each[-1]) for each in strokes)]
                points = [{"x": a[0] + s * (b[0] - a[0]), "y": a[1] + s * (b[1] - a[1])} for a, b, s in ends]
                self._touch("touchMove" if step else "touchStart", [each | {"id": n} for n, each in enumerate(points)])
            self._touch("touchEnd", [])
        else:
            builder = ActionBuilder(self.browser, PointerInput("mouse", "mouse"), duration=20)
            builder.pointer_action.move_to_location(*strokes[0][0]).pointer_down()
            builder.pointer_action.move_to_location(*strokes[0][-1]).pointer_up()
            builder.perform()
        self.settle()

    def _await_frame(self):
        self.browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def _touch(self, kind, points):
        self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def place(self, sensor, time=None):
        """Where the map draws a sensor, or with a time, the heat map."""
        picture = "map" if time is None else "heat"
        return self.ask(f"{picture}.at(view.network.index.get(arguments[0]), arguments[1])", sensor, time)

    def colour(self, canvas, point):
        code = "[...arguments[0].getContext('2d').getImageData(...arguments[1], 1, 1).data].slice(0, 3)"
        return self.ask(code, self.find(canvas), [int(each) for each in point])

    def is_in_view(self, selector):
        top = self.ask("arguments[0].getBoundingClientRect().top", self.find(selector))
        return 0 <= top < self.ask("innerHeight") - 40


def on(*kinds, slow=()):
    """Runs a test for a `user` of each kind, "desktop", "phone" or "firefox", and under `make slow` for some more."""
    later = [pytest.param(kind, marks=pytest.mark.slow) for kind in slow]
    return pytest.mark.parametrize("user", [*kinds, *later], indirect=True)
