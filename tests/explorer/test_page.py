"""The page in headless Chromium, served by the command."""

import io
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.image import imread
from playwright.sync_api import expect

from benchmarks.browser import choose, chromium, enter, served

pytestmark = pytest.mark.slow
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def opened(browser, tmp_path):
    """The page of a model, which must raise no error and ask no other server."""

    @contextmanager
    def open_page(model, *arguments):
        model.save(tmp_path / "model.h5")
        with (
            served(tmp_path / "model.h5", *arguments, "-o", tmp_path) as url,
            browser.new_page(viewport={"width": 1000, "height": 700}) as page,
        ):
            errors, requests, page.messages = [], [], []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda request: requests.append(request.url))
            page.on("websocket", lambda s: s.on("framereceived", lambda m: page.messages.append(m)))
            page.goto(url)
            page.locator(".colour-bar").wait_for()
            yield page
            assert not errors
            assert all(request.startswith((url, "data:")) for request in requests)

    return open_page


def until(page, read, expected, **tolerance):
    for _ in range(200):
        if read() == pytest.approx(expected, **tolerance):
            return
        page.wait_for_timeout(50)
    assert read() == pytest.approx(expected, **tolerance)


def expect_range(page, values):
    """The colour bar shows three digits of its length."""

    def ends():
        return [float(text) for text in page.locator(".ticks span").all_inner_texts()[::2]]

    until(page, ends, [values.real.min(), values.real.max()], abs=1e-2 * np.ptp(values.real))


def test_sliders_and_menus_show_what_predict_gives(opened, solid, solid_rows, tmp_path):
    with opened(solid) as page:
        enter(page, 0, 2e7)
        choose(page, "#input-2", "oak")
        choose(page, ".component", "z")
        page.messages.clear()
        page.locator("#input-1 [role=slider]").press("End")
        row = [2e7, max(row[1] for row in solid_rows), "oak"]
        prediction, _, bounds = solid.uncertainty(row)
        expect_range(page, prediction["displacement"].x.array[2::3])
        peak, bound = map(
            float, [page.inner_text(".number output"), page.inner_text(".bound output").rstrip("%")]
        )
        assert peak == pytest.approx(prediction["peak"][0], rel=1e-3)
        assert bound == pytest.approx(100 * bounds["displacement"], rel=0.05)
        assert any(b"shares" in message for message in page.messages)
        assert not any(b"faces" in message for message in page.messages)

        page.get_by_role("button", name="Save as XDMF").click()
        expect(page.locator("#saved")).to_contain_text(str(tmp_path / "prediction-1.xdmf"))
        saved = np.loadtxt(tmp_path / "prediction-1.numbers.csv", skiprows=1)
        assert saved == pytest.approx(prediction["peak"][0])

        # Markup and Vue's braces in names stay text.
        choose(page, ".field", "{{ 6 * 7 }}<i>")
        choose(page, ".cut", "across x")
        expect(page.locator("figcaption")).to_have_text("{{ 6 * 7 }}<i>")
        expect(page.locator("#input-1 label span")).to_have_text("<img src=x> {{ 6 * 7 }}")

        expect(page.locator(".unusual")).to_have_count(0)
        enter(page, 1, 40)
        expect(page.locator(".unusual")).to_contain_text("far from the training data")
        expect(page.locator(".bound output")).to_have_count(0)


def test_the_picture_has_the_colours_of_the_prediction(opened, wave):
    with opened(wave) as page:
        page.locator("#input-0 [role=slider]").press("ArrowRight")
        expect(page.locator("#input-0 label input")).to_have_value("1.505")
        expect_range(page, wave.predict([1.505], t=0).x.array)
        page.messages.clear()
        # Each key moves the slider before the server can have answered the one before.
        page.evaluate("""async () => {
          for (const key of [...Array(30).fill("ArrowRight"), "End"]) {
            const slider = document.querySelector("#time [role=slider]");
            slider.dispatchEvent(new KeyboardEvent("keydown", { key }));
            await Vue.nextTick();
          }
        }""")
        expect(page.locator("#time output")).to_have_text("2")
        enter(page, 0, 1.9)
        u = wave.predict([1.9], t=2)
        expect_range(page, u.x.array)
        assert sum(b"shares" in message for message in page.messages) <= 5

        def shares_along_x():
            image = imread(io.BytesIO(page.locator("canvas").screenshot()))[..., :3]
            row = image[len(image) // 2]
            row = row[row.min(axis=1) < 0.9]
            pixels = row[(np.array([0.2, 0.4, 0.6, 0.8]) * len(row)).astype(int)]
            viridis = colormaps["viridis"](np.arange(256))[:, :3]
            return np.linalg.norm(pixels[:, None] - viridis, axis=2).argmin(axis=1) / 255

        x, values = u.function_space.tabulate_dof_coordinates()[:, 0], u.x.array.real
        columns = np.array([values[np.isclose(x, at)].mean() for at in (0.2, 0.4, 0.6, 0.8)])
        until(page, shares_along_x, (columns - values.min()) / np.ptp(values), abs=0.03)

        page.get_by_role("button", name="Play").click()
        expect(page.locator("#time output")).not_to_have_text("2")
        (box := page.locator("#input-0 label input")).fill("1.2")
        expect(page.locator("#time output")).not_to_have_text(page.inner_text("#time output"))
        assert box.input_value() == "1.2"


def test_a_dataset_gives_the_shapes(opened, shape_model, shape_data, tmp_path):
    shape_data.save(tmp_path / "data.h5")
    with opened(shape_model, tmp_path / "data.h5") as page:
        page.locator("#input-0 [role=slider]").press("ArrowRight")
        expect_range(page, shape_model.predict(space=shape_data.outputs[1].function_space).x.array)
        enter(page, 0, 99)
        expect(page.locator("#error")).to_contain_text("whole number, 0 to 14")
