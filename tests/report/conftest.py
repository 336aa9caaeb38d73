import html
import json
import os
import re
import shutil
import subprocess

import pytest


@pytest.fixture
def browse(tmp_path):
    """Open a page in headless Chromium, run a script's body in it, and return what that returns."""
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser is None:
        pytest.skip("install Chromium to check the report in a browser")

    def run(page, script):
        watch = "<script>var errors = []; onerror = message => errors.push(message);</script>"
        probe = f"""<script>
            const one = s => document.querySelector(s);
            const all = s => [...document.querySelectorAll(s)];
            let value;
            try {{ value = (() => {{ {script} }})(); }} catch (e) {{ errors.push(`${{e}}`); }}
            document.body.innerHTML = "<pre id=result></pre>";
            one("pre").textContent = JSON.stringify([errors, value]);</script>"""
        copy = tmp_path / "probed.html"
        copy.write_text(
            page.read_text("utf-8").replace("<body>", "<body>" + watch) + probe, "utf-8"
        )
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"),
            *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        ]
        command = [browser, *flags, "--dump-dom", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
        errors, value = json.loads(html.unescape(re.search('id="result">(.*?)</pre>', dom)[1]))
        assert errors == []
        return value

    return run
