"""Installed outside the checkout, the package runs the main job. ``install/`` goes further."""

import os
import shutil
import subprocess
import sys

from tests.support.processes import ROOT

MAIN_JOB = """
import sys
import bimark_provenance
from bimark_provenance import Provenance
from tests.support.writer import named, write

assert bimark_provenance.__file__.startswith(sys.argv[1])
_, text = write(Provenance.open(), "u-17")
Provenance.open().report().save("report.html")
print(*named(Provenance.open().audit(text)))
"""


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_an_installed_copy_runs_the_main_job(tmp_path):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    # By way of the source distribution, as a release would be.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, checkout)
    [requirement] = tmp_path.glob("*.whl")
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    shutil.rmtree(checkout)

    assert (site / "bimark_provenance" / "py.typed").exists()
    assert (site / "bimark_provenance" / "service" / "site" / "templates" / "site.js").exists()
    environment = os.environ | {"PYTHONPATH": f"{site}{os.pathsep}{ROOT}"}
    assert run(sys.executable, "-c", MAIN_JOB, site, cwd=tmp_path, env=environment) == "u-17\n"
    assert run(sys.executable, site / "bin" / "bimark", "verify", env=environment).startswith("OK")
