"""Reading the page as a person would."""

from urllib.parse import urlencode

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 340, "height": 700}, "is_mobile": True, "has_touch": True}
MARKUP = '<img src=x onerror="document.title=1">&amp; #?%/'


def links(page, table):
    return page.locator(f"#{table} tbody a")


def rows(page, table):
    return page.locator(f"#{table} tbody tr")


def fact(page, card, name):
    return page.locator(f"#{card} dt:text-is('{name}') + dd")


def go(page, **choices):
    page.evaluate("choices => { location.hash = choices }", urlencode(choices))


def tab(page, name):
    page.get_by_role("navigation", name="Views").get_by_role("link", name=name).click()


def assert_fits_and_runs_no_markup(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert (page.title(), page.locator("img").count()) == ("Ebbtide", 1)
