"""Chromium, with none of its own traffic."""

import os
import shutil

from selenium import webdriver

QUIET = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


def chromium(profile):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "window-size=1400,1150", f"user-data-dir={profile}", *QUIET.split()]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
