"""Write the README's picture of the web page: `python -m tools.screenshot demo-store`."""

import argparse
import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from tests.support.processes import Worker

PATH = Path(__file__).resolve().parent.parent / "docs" / "images" / "page.png"
# The worker's periodic jobs would change the store.
_IDLE = ("--settle-every", 0, "--snapshot-every", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="a store that has queries, and no worker")
    parser.add_argument("--out", type=Path, default=PATH)
    arguments = parser.parse_args()
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("The screenshot needs `chromium` on PATH.")
    with Worker(arguments.store, *_IDLE) as worker, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1280, "height": 800}, color_scheme="light")
        page.goto(worker.url)
        page.locator("tbody tr").first.wait_for()
        page.wait_for_load_state("networkidle")
        picture = page.screenshot(full_page=True, animations="disabled")
    # A palette keeps the file small.
    colors = Image.open(io.BytesIO(picture)).convert("RGB")
    colors.quantize(method=Image.Quantize.MAXCOVERAGE).save(arguments.out, optimize=True)
    print(f"Wrote {arguments.out}.")


if __name__ == "__main__":
    main()
