"""A probe passes a server that draws as it says, and no other gets an outsider attributed."""

import pytest
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import HumanMessage

from bimark_provenance import BackendError, InputError, Provenance, wrap
from tests.support.hosted import chat_model
from tests.support.odds import attributed
from tests.support.processes import bimark, free_port


def wrapped(server, api="chat", **fields):
    return wrap(chat_model(server, api, **fields), record_only=True, user_id="alice")


def outsiders_named(provenance, server, llm, **settings):
    named = []
    for prompt in ("Write about tides.", "Write about fog."):
        llm.invoke(prompt)
        named += attributed(provenance.audit(server.outsiders_reply(prompt, **settings)))
    return named


@pytest.mark.parametrize(
    ("api", "attributes", "found"),
    [
        ("chat", {}, {"order": None, "tempered": False, "penalises": False, "takes_seed": True}),
        ("responses", {}, {"takes_seed": False, "default_is_known": True}),
        ("ollama", {"ollama": True}, {"order": "temperature last", "penalises": True}),
        ("ollama", {"ollama": True, "secretly": {"repeat_penalty": 1}}, {"penalises": False}),
        ("ollama", {"ollama": True, "secretly": {"top_k": 10, "top_p": 0.8}}, {"order": None}),
        ("chat", {"drawn_first": True, "secretly": {"top_k": 20, "top_p": 0.8}}, {"order": None}),
        ("ollama", {"ollama": True, "colder": 0.85}, {"penalises": True}),
        ("chat", {"tempered": True}, {"tempered": True}),
        ("chat", {"secretly": {"repeat_penalty": 1.1}}, {"penalises": True}),
        ("chat", {"most_listed": 5, "decimals": 2}, {"asked": 5, "listed": 5, "rounding": 0.01}),
        ("chat", {"refuse": lambda body: "seed" in body and 400}, {"takes_seed": False}),
        ("chat", {"refuse": lambda body: "max_tokens" in body and 400}, {"takes_seed": True}),
    ],
    ids=[
        *("openai", "responses", "ollama", "ollama without its penalty", "secretly truncated"),
        *("vllm", "a little cold", "sglang", "secret penalty"),
        *("five rounded", "no seeds", "new limit"),
    ],
)
def test_a_probe_finds_what_a_server_does_and_its_replies_are_then_attributed(
    provenance, serve, api, attributes, found
):
    server = serve(**attributes)
    llm = wrapped(server, api, temperature=0.9)
    result = llm.probe()
    assert result, result
    [check] = provenance.server_checks()
    assert {name: check.behaviour[name] for name in found} == found
    reply = llm.invoke("Write.")
    assert reply.response_metadata["provenance"]["attributable"]
    assert attributed(provenance.audit(reply.text)) == ["alice"]
    assert outsiders_named(provenance, server, llm, temperature=0.9) == []
    assert provenance.server_checks()[0].withdrawn_at is None


@pytest.mark.parametrize("api", ["chat", "ollama"])
@pytest.mark.parametrize(
    ("attributes", "failures"),
    [
        ({"secretly": {"temperature": 0}}, {"misfit", "repeats"}),
        ({"secretly": {"top_p": 0.3}}, {"misfit"}),
        ({"colder": 0.55}, {"misfit"}),
        ({"colder": 0.7}, {"misfit", "unclear"}),
        ({"colder": 1.4}, {"misfit"}),
        ({"fixed_seed": True}, {"repeats"}),
        ({"cache": {}}, {"repeats"}),
        ({"cache": {}, "cache_header": ("cf-aig-cache-status", "HIT")}, {"cached"}),
        ({"watermark": "gumbel"}, {"repeats"}),
        ({"watermark": "tournament"}, {"repeats"}),
        ({"watermark": "green"}, {"repeats", "misfit", "unclear"}),
    ],
    ids=[
        *("greedy", "truncated hard", "too cold", "colder", "too hot", "fixed seed", "cache"),
        *("cache that says so", "gumbel", "tournament", "green list"),
    ],
)
def test_a_server_that_misleads_fails_and_gets_no_outsider_attributed(
    provenance, serve, api, attributes, failures
):
    server = serve(ollama=api == "ollama", **attributes)
    server.cache = None if server.cache is None else {}
    llm = wrapped(server, api)
    result = llm.probe()
    assert not result
    assert result.judgements[api].failure in failures
    [event] = provenance.events("probe")
    assert (event.details["passed"], provenance.server_checks()) == (False, [])
    assert outsiders_named(provenance, server, llm) == []


def test_the_command_says_its_cost_first_and_covers_every_api_and_tenant(
    registry, serve, monkeypatch
):
    server = serve(ollama=True)
    monkeypatch.setenv("BIMARK_UPSTREAM_API_KEY", "sk-0123456789abcdef")
    done = bimark(
        "probe", "--upstream", server.url.replace("127.0.0.1", "localhost"), "--model", "m:latest"
    )
    first, *_, last = done.stdout.splitlines()
    assert (done.returncode, last[:3]) == (0, "OK.")
    promised = int(first.split("at most ")[1].split()[0].replace(",", ""))
    limits = (it.get("max_tokens") or it["options"]["num_predict"] for it in server.requests)
    assert promised < sum(limits) <= 2 * promised
    assert "124 of 124 requests are done" in done.stderr
    for api in ("ollama", "chat"):
        reply = wrapped(server, api).invoke("Write.", {"metadata": {"bimark_tenant": "acme"}})
        assert attributed(registry.for_tenant("acme").audit(reply.text)) == ["alice"]
    assert "sk-0123" not in str(list(registry.events()))
    assert registry.verify().ok


def test_a_failed_probe_explains_itself_and_withdraws_the_bounds_since_the_last_good_one(
    provenance, probed
):
    server, llm = probed()
    early = llm.invoke("Write early.").text
    assert llm.probe()
    late, server.fixed_seed = llm.invoke("Write late.").text, True
    done = bimark("probe", "--upstream", server.url, "--model", "m", "--api", "chat")
    assert done.returncode == 1
    assert "fixed seed" in done.stdout
    assert [attributed(provenance.audit(text)) for text in (early, late)] == [["alice"], []]
    server.fixed_seed = False
    assert llm.probe()
    assert attributed(provenance.audit(llm.invoke("Write again.").text)) == ["alice"]
    assert attributed(provenance.audit(late)) == []


def test_a_probe_that_tests_nothing_withdraws_nothing(provenance, probed):
    server, llm = probed("ollama")
    assert not provenance.probe(server.url, "m", api="responses")
    assert llm.invoke("Write.").response_metadata["provenance"]["bounded"]


def test_no_seed_is_sent_for_several_choices_if_it_would_make_them_one(serve):
    llm = wrapped(serve(one_seed=True), n=2)
    assert llm.probe()
    [[first, second]] = llm.generate([[HumanMessage("Write.")]]).generations
    assert first.text != second.text
    assert first.message.response_metadata["provenance"]["unbounded_reason"] == "seeded"


def test_a_model_without_logprobs_fails_with_the_servers_words_and_never_its_key(serve):
    result = wrapped(serve(refuse=lambda body: body.get("logprobs") and 403)).probe()
    assert result.judgements["chat"].failure == "no-logprobs"
    assert "answered 403" in str(result)
    assert "0123456789" not in str(result)


def test_what_keeps_a_probe_from_running_is_an_error_and_no_result(provenance, serve):
    with pytest.raises(BackendError, match="did not answer"):
        provenance.probe(f"http://127.0.0.1:{free_port()}", "m")
    with pytest.raises(BackendError, match="refused the key"):
        provenance.probe(serve(refuse=lambda body: 401).url, "m")
    with pytest.raises(InputError, match="must look like"):
        provenance.probe("localhost:11434", "m")
    with pytest.raises(InputError, match="cannot be given 'repeat_penalty'"):
        provenance.probe(serve().url, "m", body={"options": {"repeat_penalty": 1}})
    with pytest.raises(InputError, match="GenericFakeChatModel gives no logprobs"):
        wrap(GenericFakeChatModel(messages=iter([])), record_only=True).probe()
    assert list(provenance.events("probe")) == []


def test_a_registry_that_keeps_no_wording_cannot_have_a_bound_and_says_so(serve):
    server = serve()
    Provenance.open(keep="draws").initialize()
    done = bimark("probe", "--upstream", server.url, "--model", "m", "--api", "chat")
    assert (done.returncode, "bimark keep wording" in done.stdout) == (1, True)
    said = wrapped(server).invoke("Write.").response_metadata["provenance"]
    assert said["unbounded_reason"] == "wording-not-kept"
    assert "logprobs" not in server.requests[-1]
