"""Headless Chromium in front of the console, used as an operator uses it."""

from contextlib import asynccontextmanager

from tests.support.processes import eventually
from tests.support.tools import need_tool

# Neither the page nor the browser itself can reach anything but our own servers.
_ARGUMENTS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
_PATIENCE_SECONDS = 60

_PIXELS = """([id, name]) => {
  const canvas = document.querySelector(`#${id} > canvas`);
  const probe = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  probe.fillStyle = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
  const wanted = probe.fillStyle.match(/\\w\\w/g).map((pair) => parseInt(pair, 16));
  probe.drawImage(canvas, 0, 0);
  const { data } = probe.getImageData(0, 0, canvas.width, canvas.height);
  const found = [];
  for (let i = 0; i < data.length; i += 4) {
    if (data[i + 3] > 150 && wanted.every((value, c) => Math.abs(data[i + c] - value) < 4)) {
      const [x, y] = [(i / 4) % canvas.width, Math.floor(i / 4 / canvas.width)];
      found.push([x - canvas.width / 2, y - canvas.height / 2]);
    }
  }
  return found;
}"""


class Screen:
    def __init__(self, page):
        self.page = page
        #: Every URL that the page asked for, and every error that the browser reported.
        self.urls, self.errors = [], []
        page.on("request", lambda request: self.urls.append(request.url))
        page.on("websocket", lambda socket: self.urls.append(socket.url))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))

    async def press(self, *keys):
        for key in keys:
            await self.page.keyboard.press(key)

    async def find(self, text):
        """Type into the view's filter, in place of what it held."""
        if await self.page.locator("input:focus").count():
            await self.press("Escape")
        await self.press("/", "Control+a")
        await self.page.keyboard.type(text)

    async def text(self, selector):
        return "\n".join(await self.page.locator(selector).all_inner_texts())

    async def shows(self, selector, *texts):
        """Wait until one visible element holds all of these."""
        found = self.page.locator(selector)
        for text in texts:
            found = found.filter(has_text=text)
        await found.first.wait_for()

    async def lacks(self, selector, text):
        await self.page.locator(selector).filter(has_text=text).first.wait_for(state="hidden")

    async def pixels(self, chart, colour):
        """Where a map has a colour of the theme, as (x, y) from its centre."""
        return await self.page.evaluate(_PIXELS, [chart, colour])

    async def paints(self, chart, colour, where=lambda x, y: True):
        async def painted():
            return any(where(*pixel) for pixel in await self.pixels(chart, colour))

        await eventually(painted, _PATIENCE_SECONDS)


@asynccontextmanager
async def screen_at(link):
    chromium = need_tool("chromium", "chromium-browser")
    from playwright.async_api import async_playwright  # `make test` does without it

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=_ARGUMENTS)
        try:
            page = await browser.new_page(
                viewport={"width": 1366, "height": 700}, color_scheme="dark"
            )
            page.set_default_timeout(_PATIENCE_SECONDS * 1000)
            screen = Screen(page)
            await page.goto(link)
            yield screen
        finally:
            await browser.close()
