from tests.results.report.browser import chromium, tab  # noqa: F401
