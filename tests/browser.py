"""A report in a real Chromium. KNOWNBRAIN_BROWSER names one, and makes its absence a failure."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest


@contextmanager
def chromium():
    name = os.environ.get("KNOWNBRAIN_BROWSER")
    found = (shutil.which(own) for own in ([name] if name else ["chromium", "chromium-browser"]))
    if (path := next(filter(None, found), None)) is None:
        (pytest.fail if name else pytest.skip)(f"{name or 'Chromium'} is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=["--disable-gpu"])
        try:
            yield browser
        finally:
            browser.close()


def faults_of(browser, path, width):
    """What goes wrong when someone opens every part and follows every link; and their number."""
    page, faults = browser.new_page(viewport={"width": width, "height": 700}, offline=True), []
    page.on("console", lambda own: own.type in ("error", "warning") and faults.append(own.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.goto(path.as_uri())
    for summary in page.query_selector_all("details:not([open]) > summary"):
        summary.click()
    for link in (links := page.query_selector_all("nav a")):
        link.click()
        place = link.get_attribute("href")
        heading, bar = page.query_selector(place), page.query_selector("nav").bounding_box()
        if not (heading and bar["y"] + bar["height"] <= heading.bounding_box()["y"] < 700):
            faults.append(f"{place} is not in sight")
    for address in page.eval_on_selector_all("a:not([href^='#'])", "all => all.map(a => a.href)"):
        if not Path(url2pathname(urlparse(address).path)).is_file():
            faults.append(f"{address} is missing")
    broken = "all => all.filter(own => !own.naturalWidth).map(own => own.alt + ' is broken')"
    faults += page.eval_on_selector_all("img", broken)
    if page.evaluate("document.documentElement.scrollWidth") > width:
        faults.append("The page is wider than the window")
    page.close()
    return faults, len(links)
