"""The page on deploying, with the commands of the Compose file and the Dockerfile."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import yaml

from tests.support.compose import FILE, ComposeReader
from tests.support.hosted import Hosted
from tests.support.manual import Example, Reader, examples_on, reads_the_same
from tests.support.processes import ROOT, eventually

DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_the_page_leads_from_nothing_to_a_traced_reply(postgres, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        Hosted(ollama=True) as ollama,
        ComposeReader(monkeypatch, postgres.new_database(), ollama.root) as reader,
    ):
        for example in examples_on("docs/deploy.md"):
            printed = reader.run(example)
            assert example.shows is None or reads_the_same(example.shows, printed), printed
        assert not Path("gateway-home").exists()

        token = Path("bimark-writer/token").read_text()
        reader.set_up()
        assert Path("bimark-writer/token").read_text() == token
        reader.processes["server"].terminate()
        eventually(lambda: not reader.is_healthy("server") and not reader.is_healthy("gateway"))


def test_no_service_runs_as_root_or_is_open_to_other_hosts():
    image_user = re.findall(r"^USER (\w+)", DOCKERFILE, re.MULTILINE)[-1]
    for name, service in yaml.safe_load(FILE)["services"].items():
        user = service.get("user", image_user if "build" in service else "root")
        assert user not in ("root", "0"), name
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "test" in service["healthcheck"] or name == "setup"


def test_the_files_that_the_image_copies_make_the_package(tmp_path, monkeypatch):
    admitted = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE):
        for name in line.split():
            assert f"!{name}" in admitted
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(
                ROOT / name, tmp_path / name
            )
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    [wheel] = tmp_path.glob("dist/*.whl")
    assert "bimark_provenance/migrations/env.py" in zipfile.ZipFile(wheel).namelist()
    extras = re.search(r"EXTRAS=(\S+)", DOCKERFILE)[1]
    Reader(monkeypatch).run(Example("Dockerfile", "sh", f"pip install '.[{extras}]'"))
