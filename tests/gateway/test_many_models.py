"""Several upstreams and marked models behind one gateway."""

import httpx
import pytest

from bimark_provenance.errors import InputError
from bimark_provenance.gateway import readiness
from bimark_provenance.gateway.config import load_models, read_config
from bimark_provenance.gateway.routing import Routing
from tests.support.gateways import Served, gateway_command, serving
from tests.support.processes import free_port
from tests.support.upstream import KEY, ScriptedServer, whole

ONE = '[[upstream]]\nname = "a"\nurl = "http://localhost:1"\n'


@pytest.fixture
def configured(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "gateway.toml").write_text(text, encoding)
        return Routing(read_config(path)).sources

    return read


@pytest.fixture
def company(stack, upstream, configured, provenance, monkeypatch):
    """The default tenant's client, the tenant legal's, and the second server."""
    hosted = stack.enter_context(ScriptedServer())
    monkeypatch.setenv("HOSTED_KEY", KEY)
    upstream.models = [{"id": "llama", "size": 3}, {"id": "large"}]
    hosted.models = [{"id": "mini"}]
    sources = configured(f"""
        [[upstream]]
        name = "ollama"
        url = "{upstream.url}"
        [[upstream]]
        name = "hosted"
        url = "{hosted.url}"
        api_key_env = "HOSTED_KEY"
        prefix = "hosted/"
        max_requests = 1
        [[upstream]]
        name = "legal"
        url = "{hosted.url}"
        models = {{ large = "their-large" }}
        tenants = ["legal"]
        pass_headers = ["X-Case"]
    """)
    served = stack.enter_context(serving(sources))
    stack.callback((legal := Served(served.root, provenance.for_tenant("legal"), "large")).close)
    return served, legal, hosted


def test_each_tenant_lists_and_reaches_only_its_own_models(company, upstream, provenance):
    usual, legal, hosted = company
    assert [it.id for it in usual.openai.models.list()] == ["llama", "hosted/mini"]
    assert [it.id for it in legal.openai.models.list()] == ["llama", "hosted/mini", "large"]
    assert usual.openai.models.retrieve("llama").size == 3
    for refused in (usual.post(model="large"), usual.post("embeddings", model="large")):
        assert (refused.status_code, refused.json()["error"]["code"]) == (404, "model_not_found")
    assert usual.post(model="llama", Model="large").status_code == 400

    upstream.answers.append(whole("A"))
    hosted.answers += [whole("B"), whole("C") | {"model": "their-large-2026"}]
    usual.post(model="llama"), usual.post(model="hosted/mini")
    assert legal.post(headers={"x-case": "7"}).json()["model"] == "large"
    sent = [
        (it.body["model"], it.headers["authorization"], it.headers["x-case"])
        for it in (*upstream.requests, *hosted.requests)
    ]
    assert sent == [
        ("llama", None, None),
        ("mini", f"Bearer {KEY}", None),
        ("their-large", None, "7"),
    ]
    assert [record.model_id for record in provenance.records()] == ["hosted/mini", "llama"]


def test_one_server_being_down_leaves_the_others_ready(company, upstream, monkeypatch):
    monkeypatch.setattr(readiness, "_FRESH_SECONDS", 0)
    monkeypatch.setattr(readiness, "_STRAGGLER_SECONDS", 30)
    usual, _, hosted = company
    assert httpx.get(f"{usual.root}/ready").json() == {"status": "ready"}
    upstream.up = False
    assert httpx.get(f"{usual.root}/ready").json() == {"status": "ready", "down": ["ollama"]}
    assert [it.id for it in usual.openai.models.list()] == ["hosted/mini"]
    assert usual.metric('source_up{name="ollama"}') == 0
    hosted.up = False
    assert httpx.get(f"{usual.root}/ready").status_code == 503


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", r"no \[\[upstream\]\]"),
        ("upstream:\n  - url: x", "not valid TOML.*line 1"),
        (ONE + 'url = "x"\n', "not valid TOML.*line 4"),
        (ONE.replace("[[upstream]]", "[upstream]"), r"Start each entry with \[\[upstream\]\]"),
        ('[[upstream]]\nname = "a"', r"\[\[upstream\]\] 'a': 'url' is missing"),
        ('[[marked]]\nmodel = "demo"', "number 1: 'name' is missing"),
        (ONE + 'tenant = ["x"]', "no setting 'tenant'. Is it 'tenants'"),
        (ONE + f'api_key = "{KEY}"', "no setting 'api_key'. Is it 'api_key_env'"),
        (ONE + f'api_key_env = "{KEY}"', "name of an environment variable"),
        (ONE + 'api_key_env = "NO_SUCH_KEY"', "'a': The variable .* is not set"),
        (ONE + "tenants = []", "'tenants' is not valid"),
        (ONE + 'tenants = "x"\ntimeout = nan', "(?s)'tenants' is not valid.*'timeout' is not"),
        (ONE + 'models = ["m", "m"]', "'m' is listed twice"),
        (ONE + 'models = ["m"]\nprefix = "p"', "both 'prefix' and 'models'"),
        (ONE + 'pass_headers = ["Authorization"]', "cannot be passed"),
        (ONE.replace("http://", ""), "'a': The upstream URL must look like"),
        (ONE + ONE, "Two entries are named 'a'"),
        (ONE + ONE.replace('"a"', '"b"'), "'a' and 'b' both serve every model"),
        (
            ONE + 'models = ["m"]\n[[marked]]\nname = "m"\nmodel = "demo"',
            "both serve the model 'm'",
        ),
        ('[[marked]]\nname = "m"\nmodel = "demo"\nchat_template = "no"', "'m': .* cannot be read"),
    ],
)
def test_a_mistake_in_the_file_is_named_without_quoting_a_key(configured, text, said):
    with pytest.raises(InputError, match=said) as caught:
        configured(text)
    assert KEY not in str(caught.value)


def test_a_file_may_be_saved_by_notepad_and_tenants_may_have_a_server_each(configured):
    text = f'{ONE}tenants = ["x"]\n' + ONE.replace('"a"', '"b"') + 'tenants = ["y"]\n'
    assert [it.name for it in configured(text.replace("\n", "\r\n"), "utf-8-sig")] == ["a", "b"]
    with pytest.raises(InputError, match="not UTF-8"):
        configured(text, "utf-16")


@pytest.mark.slow
def test_a_marked_model_serves_beside_an_upstream_while_another_is_down(
    stack, upstream, configured, provenance
):
    sources = configured(f"""
        [[marked]]
        name = "writer"
        model = "demo"
        [[marked]]
        name = "far"
        model = "demo"
        base_url = "http://127.0.0.1:{free_port()}/v1"
        [[upstream]]
        name = "ollama"
        url = "{upstream.url}"
    """)
    load_models(sources)
    served = stack.enter_context(serving(sources))
    about = served.post(model="writer", max_tokens=3).json()["provenance"]
    assert (about["watermarked"], provenance.records()[0].model_id) == (True, "writer")
    assert served.post("embeddings", model="writer").status_code == 404
    assert httpx.get(f"{served.root}/ready").json()["down"] == ["far"]
    writer = served.openai.models.retrieve("writer")
    assert writer.info == {"meta": {"capabilities": {"builtin_tools": False}}}


@pytest.mark.slow
def test_the_command_serves_every_model_and_names_a_repeated_one(upstream, provenance, tmp_path):
    log, upstream.answers = tmp_path / "log", [whole("A")] * 3
    for models, statuses in [((), [200, 200]), (("--model", "a", "--model", "b"), [404, 200])]:
        with gateway_command(provenance, log, "--upstream", upstream.url, *models) as gateway:
            assert [gateway.post(model=name).status_code for name in "ab"] == statuses
    assert log.read_text().count("--model was given 2 times") == 1
