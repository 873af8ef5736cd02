"""The results files, and which of them may be published."""

import json

from benchmarks.harness.cache import ROOT
from benchmarks.harness.catalogue import BENCHMARKS
from benchmarks.harness.tables import Table

FOLDER = ROOT / "benchmarks" / "results"
#: A result files its settings under the names that their modules had when it was measured.
_RENAMED_MODULES = {"crowd": "assistant_registry"}


class UnpublishableError(Exception):
    pass


def why_unpublishable(result):
    """Why a result may not be published, or None if it may."""
    if result["smoke"]:
        return "it is from a smoke run"
    if result["dirty"]:
        return "the working tree had changes that were not committed"
    if result["model"] != BENCHMARKS[result["benchmark"]].model:
        return f"it is for another model, {result['model']}"
    return None


def load(folder=FOLDER):
    """Each benchmark's result, with its tables by name beside its other fields."""
    results = {}
    for path in sorted(folder.glob("*.json")):
        result = json.loads(path.read_bytes())
        if reason := why_unpublishable(result):
            raise UnpublishableError(f"{path.name} cannot be published, because {reason}.")
        result["settings"] = {
            _RENAMED_MODULES.get(module, module): values
            for module, values in result["settings"].items()
        }
        tables = [stored for part in result["parts"].values() for stored in part["tables"]]
        results[result["benchmark"]] = result | {
            stored["name"]: Table.from_json(stored) for stored in tables
        }
    return results
