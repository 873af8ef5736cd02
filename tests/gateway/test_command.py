"""The options of ``bimark gateway``."""

import pytest

from tests.support.processes import ROOT, bimark


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--upstream", "localhost:1"], "must look like"),
        (["--upstream", "http://127.0.0.1:1", "--base-url", "http://127.0.0.1:1"], "--base-url"),
        (["--user-header", "X Who"], "not the name of a header"),
        (["--user-header", "Authorization"], "token"),
        (["--model", "./missing"], "no model"),
        (["--chat-template", ROOT / "docs/images/site.png"], "not UTF-8"),
        (["--model-kwargs", "n_ctx=9"], "JSON object"),
        (["--engine", "llama.cpp", "--model-kwargs", '{"n_cxt": 9}'], "n_cxt"),
    ],
)
def test_the_command_names_a_wrong_setting(options, cause):
    result = bimark("gateway", "--port", 0, *options)
    assert (result.returncode, cause in " ".join(result.stderr.split())) == (2, True)
