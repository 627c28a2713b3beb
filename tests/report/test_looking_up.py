"""A user looks up sensors and incidents in a plant's report. Its figures are checked against the job's files."""

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.keys import Keys

from tests.report.browsing import VISIBLE, on
from tests.report.plant import DRIVER, PUMPS, RAISED, SHIFTED, SILENT, STUCK, ZONE, wall
from tests.support.running import eventually

pytestmark = pytest.mark.xdist_group("report")

VIOLET = [0x7A, 0x3F, 0xC0]


def seconds(text):
    return pd.Timestamp(text, tz=ZONE).timestamp()


@on("desktop", "phone", "firefox")
def test_a_sensor_is_found_by_part_of_its_name_and_shows_any_day(user, plant):
    sensor = f"{PUMPS[7]}.flow"
    assert user.open(plant.report).search("P_07 flo") == [sensor]
    assert sensor in user.browser.title and user.is_in_view("#subject")
    user.enter("day", "2025-03-30")
    times, *columns = zip(*user.table(), strict=True)
    day = plant.readings[sensor].filter(like="2025-03-30")
    assert list(times) == list(day.index) and len(day) == 23
    read, *band = np.array(columns, float)
    np.testing.assert_array_equal(read, day)
    forecast = plant.forecasts.loc[sensor].loc[day.index]
    np.testing.assert_allclose(band, forecast[["expected", "lower", "upper"]].T, atol=0.07)

    others = user.texts("#related .heading a")
    assert others[:2] == [DRIVER, f"{PUMPS[7]}.heat"] and "Its drivers" in user.text("#related")
    for name, said in zip(others, user.texts("#related output"), strict=True):
        assert said.startswith(f"2025-03-30 23:00: read {plant.readings[name]['2025-03-30 23:00']:g}")
    assert "expected" not in user.texts("#related output")[0], "a driver has no forecast"
    user.click("#detail-span button", "›")
    assert [row[0] for row in user.table()][::22] == ["2025-03-31 00:00", "2025-03-31 22:00"]
    user.browser.refresh()
    user.sees("#traces output", "2025-03-31 22:00")


@on("phone", slow=["desktop"])
def test_a_device_has_its_quantities_and_its_incidents(user, plant):
    assert user.open(plant.report).search("pump_12") == [PUMPS[12], f"{PUMPS[12]}.flow", RAISED]
    assert user.texts("#traces .heading a") == [f"{PUMPS[12]}.flow", RAISED]
    user.click("#related .incident", RAISED)
    assert plant.last_event(RAISED)["incident"] in user.browser.title
    user.browser.back()
    eventually(lambda: user.text("#subject") == PUMPS[12])


@on("desktop", slow=["phone", "firefox"])
def test_an_incident_has_one_count_labelled_times_and_every_sensor(user, plant):
    last = plant.last_event(SHIFTED[0])
    user.open(plant.report, incident=last["incident"])
    assert last["incident"] in user.browser.title and user.is_in_view("#subject")
    count, facts = len(last["vertices"]), user.facts()
    assert count > 6 and user.text("#subject").startswith(f"{count} sensors near {last['peak']}")
    assert user.text("#incidents [aria-current] b") == user.text("#subject") and facts["Sensors"] == str(count)
    opened = plant.first_event(last["incident"])["time"]
    assert (facts["Onset"], facts["Detected"]) == (wall(last["onset"]), wall(opened))
    assert "below what is expected" in user.text("#facts")
    while user.text("#traces > button"):
        user.click("#traces > button")
    assert sorted(user.texts("#traces .heading a")) == last["vertices"]
    for sensor in SHIFTED:
        read, expected = user.means(sensor)
        assert read == pytest.approx(plant.readings[sensor][facts["Onset"] :].mean(), abs=0.06)
        assert read - expected == pytest.approx(-5, abs=1)
    user.click("#traces .heading a", SHIFTED[-1])
    assert user.text("#subject") == SHIFTED[-1] and "too low" in user.text("#badges")


@on("desktop", slow=["phone"])
def test_the_list_is_filtered_and_sorted(user, plant):
    def listed():
        while user.text("#more"):
            user.click("#more")
        return [
            each.partition("=")[2]
            for each in user.ask("[...document.querySelectorAll('#incidents a')].map(e => e.hash)")
        ]

    user.open(plant.report)
    latest = {each["incident"]: each for each in plant.events}
    for name, text, passes in [
        ("state", "Open", lambda event: event["state"] != "close"),
        ("severity", "Critical", lambda event: event["severity"] == "critical"),
        ("kind", "Silent", lambda event: event["kind"] == "silent"),
        ("device", PUMPS[19], lambda event: PUMPS[19] in event["devices"]),
    ]:
        user.choose(name, text)
        assert set() < set(listed()) == {key for key, event in latest.items() if passes(event)} < set(latest)
        user.choose(name, f"Any {name}")
    user.choose("order", "Oldest")
    assert listed() == list(latest)
    user.choose("order", "Most sensors")
    sizes = [len(latest[each]["vertices"]) for each in listed()]
    assert sizes == sorted(sizes, reverse=True)
    user.click("#incidents a")
    assert user.is_in_view("#subject") and user.text("#subject").startswith(f"{sizes[0]} sensors")


@on("desktop", "phone", slow=["firefox"])
def test_faulty_sensors_are_marked_and_both_pictures_open_a_sensor(user, plant):
    def open_at(canvas, point, text):
        user.drag(canvas, [point])
        if user.is_phone:
            assert user.text("#tip").startswith(text) and user.is_in_view(canvas)
            user.click("#tip a")

    user.open(plant.report, incident=plant.last_event(SILENT, "silent")["incident"])
    (x, y), sound = user.place(SILENT), f"{PUMPS[6]}.heat"
    assert user.colour("#map", (x, y - 3)) == VIOLET != user.colour("#map", user.place(sound))
    during, after = (seconds(plant.readings.index[row]) for row in (810, 1000))
    assert user.colour("#heat", user.place(SILENT, during)) == VIOLET != user.colour("#heat", user.place(SILENT, after))
    open_at("#map", (x, y), f"{SILENT}: silent")
    assert user.text("#subject") == SILENT
    open_at("#heat", user.place(STUCK, seconds(plant.readings.index[1150])), f"{STUCK}: stuck")
    assert user.text("#subject") == STUCK and user.is_in_view("#subject")
    assert [plant.readings.index[1150], "41.5"] in [row[:2] for row in user.table()]


def test_the_report_says_what_it_was_made_from(user, plant):
    user.open(plant.report)
    first, last = plant.readings.index[[0, -1]]
    assert f"pumps.csv, {first} to {last}" in user.text("header") and "1 warning" in user.text("header")
    assert "700 ticks of history cannot confirm" in user.text("#about") and "Every tick is in" in user.text("#about")
    assert all(
        each in user.text("#tiles") for each in (f"Times are in {ZONE}", "2 at some time", "1 faulty at the end")
    )
    assert user.texts("#actions button") == [] and "Not geographic" not in user.text("#where")
    assert user.ask("performance.getEntriesByType('resource').length") == 0


def test_a_drag_zooms_a_chart_and_the_forecast_can_be_taken_off(user, plant):
    def ink_height():
        """How much of the chart's height its first readings take."""
        code = "[...document.querySelector('#traces canvas').getContext('2d').getImageData(60, 10, 30, 190).data]"
        return np.ptp(np.flatnonzero((np.reshape(user.ask(code), (190, 30, 4)) @ [-1, 0, 0, 1] > 140).any(axis=1)))

    user.open(plant.report, sensor=RAISED, from_=plant.readings.index[800], to=plant.readings.index[900])
    swing = ink_height()
    user.click("#detail-span button", "Less the forecast")
    assert 0 < ink_height() < swing
    width = user.find("#traces canvas").size["width"] - 60
    user.drag("#traces canvas", [(52 + 0.595 * width, 50), (52 + 0.795 * width, 60)])
    assert [row[0] for row in user.table()] == list(plant.readings.index[860:880])


@on("phone")
def test_a_phone_has_the_incidents_first_pinches_the_map_and_scrolls_over_a_chart(user, plant):
    user.open(plant.report)
    tops = {name: user.find(name).location["y"] for name in ("#listing", "#detail", "#tiles", "#where", "#when")}
    assert min(tops, key=tops.get) == "#listing" and user.is_in_view("#incidents a")
    assert user.ask("document.documentElement.scrollWidth") == 390

    def apart():
        return user.place(f"{PUMPS[9]}.flow")[0] - user.place(f"{PUMPS[8]}.flow")[0]

    before = apart()
    user.drag("#map", [(150, 160), (90, 160)], [(190, 160), (250, 160)])
    assert apart() > 2.5 * before and user.ask("visualViewport.scale") == 1
    for canvas in ("#traces canvas", "#map", "#heat"):
        user.on_screen(canvas)
        start = user.ask("scrollY")
        user.drag(canvas, [(200, 10), (203, 110)])
        eventually(lambda start=start: user.ask("scrollY") < start - 50, 10)


@on("desktop", "phone")
def test_labels_differ_and_do_not_overprint(user, plant):
    user.open(plant.report)
    for picture in ("map", "heat"):
        texts = [each["text"] for each in user.ask(f"{picture}.labels()")]
        assert len(set(texts)) == len(texts) > 2 and any("…" in text for text in texts)
    x, y, width, height = np.array([each["box"] for each in user.ask("map.labels()")]).T
    overlaps = (x[:, None] < x + width) & (x < (x + width)[:, None]) & (abs(y[:, None] - y) < height)
    assert overlaps.sum() == len(x)


def test_the_theme_follows_the_system(user, plant):
    def brightness():
        page = user.ask("getComputedStyle(document.body).backgroundColor.match(/\\d+/g).map(Number)")
        return np.mean([page, user.colour("#heat", user.place(SILENT, seconds("2025-04-03 12:00")))], axis=1)

    user.open(plant.report)
    assert brightness().min() > 180
    user.prefer("dark")
    eventually(lambda: brightness().max() < 90, 10)


@on("desktop", slow=["firefox"])
def test_it_all_works_by_keyboard(user, plant):
    def tab_to(selector):
        """A date's field has several stops, so it takes at least as many presses as there are elements on the way."""
        stops = "a, button, input, select, summary, [tabindex]"
        code = "all.indexOf(document.querySelector(arguments[1])) - all.indexOf(document.activeElement)"
        for _ in range(20):
            if not (ahead := user.ask(f"(all => {code})({VISIBLE})", stops, selector)):
                return
            user.press(*[Keys.TAB] * max(ahead - 1, 1))
        raise AssertionError(f"Tab does not reach {selector}")

    user.open(plant.report)
    tab_to("#incidents li:nth-child(2) a")
    second = user.text("#incidents li:nth-child(2) b")
    user.press(Keys.ENTER)
    assert user.ask("document.activeElement.textContent") == second
    user.press("/", "pump_03", Keys.DOWN, Keys.DOWN, Keys.ENTER)
    tab_to("#traces canvas")
    user.press(Keys.LEFT, Keys.LEFT)
    time, value = next(plant.readings[f"{PUMPS[3]}.heat"][-3:].items())
    assert user.text("#traces output").startswith(f"{time}: read {value:g},")
    for canvas in ("#map", "#heat"):
        tab_to(canvas)
        user.press(Keys.DOWN, Keys.DOWN, Keys.LEFT)
        named = user.text("#tip").partition(":")[0]
        user.press(Keys.ENTER)
        assert user.text("#subject") == named and named in plant.readings
