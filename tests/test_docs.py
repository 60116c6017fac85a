"""The commands and code samples in the docs run as they stand."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests import namespaces
from tests.lab import PATIENCE_S, need
from tests.service.services import stop_detached

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def execute(language, code, folder, prefix=()):
    script = folder / f"sample.{'py' if language == 'python' else 'sh'}"
    script.write_text(code if language == "python" else f"{code}wait\n")
    command = [*prefix, *([sys.executable] if language == "python" else ["sh", "-e"]), script]
    result = subprocess.run(
        command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert result.returncode == 0, f"{code}\n{result.stdout}\n{result.stderr}"


@pytest.mark.mostly_long
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_pages_samples_run_in_order(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for language, code in blocks(page):
        if not code.startswith("# on "):
            execute(language, code, tmp_path)


@pytest.mark.long
def test_the_three_hosts_can_be_set_up_as_the_manual_says(tmp_path):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    steps = [code for _, code in blocks(ROOT / "docs/running.md") if code.startswith("# on ")]
    hosts = ["alpha", "beta", "gamma"]

    def on_its_host(code):
        host = code.split()[2]
        execute("sh", code, tmp_path / host, network.inside(host))

    with namespaces.Network() as network, ThreadPoolExecutor(3) as pool:
        for host in hosts:
            network.add_host(host)
            (tmp_path / host).mkdir()
        for step in (steps[:3], steps[3:4], steps[4:]):
            list(pool.map(on_its_host, step))
            for public in list(tmp_path.glob("*/*.toml")):
                for host in hosts:
                    if not (tmp_path / host / public.name).exists():
                        shutil.copy(public, tmp_path / host)
    expected = "".join(f"{number}\n" for number in range(1, 100_001))
    assert [(tmp_path / host / "result.txt").read_text() for host in hosts[:2]] == [expected] * 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], link


@pytest.fixture(autouse=True)
def _no_service_outlives_its_page(tmp_path):
    yield
    stop_detached(tmp_path)
