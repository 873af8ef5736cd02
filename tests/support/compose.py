"""Run the services of ``compose.yaml`` as processes, each with only its own variables."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.manual import Reader
from tests.support.processes import ROOT, eventually, free_port

FILE = (ROOT / "compose.yaml").read_text()
_EXEC = re.compile(r"docker compose exec (?:-T )?(\w+) ")


class ComposeReader(Reader):
    """A reader of the page on deploying. The database and Ollama must be running already."""

    def __init__(self, monkeypatch, database_url, ollama_url):
        self._places = {
            "postgresql://bimark@database:5432/bimark": database_url,
            "http://ollama:11434": ollama_url,
            "http://server:": "http://127.0.0.1:",
            "0.0.0.0": "127.0.0.1",
            "/var/lib/": f"{Path.cwd()}/",
            "8750": str(free_port()),
            "8760": str(free_port()),
        }
        super().__init__(monkeypatch, self._places)
        pattern = "|".join(map(re.escape, self._places))
        self.services = yaml.safe_load(re.sub(pattern, lambda it: self._places[it[0]], FILE))[
            "services"
        ]
        self.processes = {}
        for volume in ("bimark", "bimark-writer"):
            Path(volume).mkdir(mode=0o700)

    def environment(self, name):
        # A container without the keyring's volume has nothing in its home.
        has_keyring = any(it.startswith("keyring:") for it in self.services[name]["volumes"])
        home = Path("bimark" if has_keyring else f"{name}-home").absolute()
        password = Path(".env").read_text().split("=")[1].strip()
        own = self.services[name]["environment"].items()
        return {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}",
            "PYTHONPATH": str(ROOT),
            "BIMARK_HOME": str(home),
            **{key: re.sub(r"\$\{POSTGRES_PASSWORD.*\}", password, value) for key, value in own},
        }

    def set_up(self):
        command = self.services["setup"]["command"]
        subprocess.run(command, env=self.environment("setup"), check=True, capture_output=True)

    def is_healthy(self, name):
        check = self.services[name]["healthcheck"]["test"][1:]
        return (
            subprocess.run(check, env=self.environment(name), capture_output=True).returncode == 0
        )

    def _command(self, line):
        if line.startswith("docker compose up"):
            self.set_up()
            for name in ("server", "gateway"):
                self._start(name)
            return ""
        if line.startswith("docker compose exec ollama ollama pull"):
            return ""
        return super()._command(_EXEC.sub(self._inside, line))

    def _start(self, name):
        process = subprocess.Popen(self.services[name]["command"], env=self.environment(name))
        self.processes[name] = process
        self.callback(process.wait)
        self.callback(process.terminate)
        eventually(lambda: process.poll() is not None or self.is_healthy(name), seconds=300)
        assert process.poll() is None

    def _inside(self, found):
        variables = (f"{name}={value}" for name, value in self.environment(found[1]).items())
        return f"env -i {shlex.join(variables)} "
