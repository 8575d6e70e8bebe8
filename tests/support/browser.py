"""Debian's Chromium, headless. Both programs are named by path, so that Selenium downloads nothing."""

from selenium import webdriver

from tests.support.servers import installed


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = installed("chromium")
        # Containers give it neither the namespaces for its sandbox nor much shared memory.
        for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu", "no-proxy-server"):
            options.add_argument(f"--{flag}")
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(installed("chromedriver")))
        self.resize(1280, 900)

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def each(self, selector, expression):
        """A JavaScript expression of `node`, for each that is displayed. Read at once, so none can go stale."""
        script = f"""return [...document.querySelectorAll(arguments[0])]
            .filter((node) => node.checkVisibility()).map((node) => {expression})"""
        return self.driver.execute_script(script, selector)

    def texts(self, selector):
        return self.each(selector, "node.textContent")

    def text(self, selector):
        return " ".join(self.texts(selector))

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def errors(self):
        """What the console has had since the last call: exceptions, failed requests, and breaches of the policy."""
        return [entry["message"] for entry in self.driver.get_log("browser")]
