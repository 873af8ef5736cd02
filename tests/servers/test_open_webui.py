"""Open WebUI in Chromium, in front of a gateway with a real Ollama and a marked model."""

import os
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from bimark_provenance.backends.llama_cpp.demo import demo_file
from tests.support import servers
from tests.support.browser import chromium
from tests.support.gateways import gateway_command
from tests.support.processes import ROOT, eventually, free_port

# Ollama takes tools only for a model whose template mentions them.
TEMPLATE = (
    "{{ if .Tools }}<|im_start|>system\nYou have {{ len .Tools }} tools.<|im_end|>\n{{ end }}"
    "{{ range .Messages }}<|im_start|>{{ .Role }}\n{{ .Content }}<|im_end|>\n{{ end }}"
    "<|im_start|>assistant\n"
)
CONFIG = """
[[upstream]]
name = "ollama"
url = "{url}"

[[marked]]
name = "writer"
model = "demo"
engine = "llama.cpp"
model_kwargs = {{ n_threads = 1 }}
temperature = 1
"""
ACCOUNT = {"name": "Test", "email": "test@example.com", "password": "a long test password"}
MINUTES = 180_000


@pytest.fixture
def front_end(provenance, tmp_path):
    """A page that is signed in, and its user's id. All else is as the manual says, or a default."""
    with ExitStack() as stack:
        ollama = stack.enter_context(servers.ollama())
        ollama.create(
            "small", demo_file({}), "PARAMETER num_thread 1", f'TEMPLATE """{TEMPLATE}"""'
        )
        assert provenance.probe(ollama.url, "small", api="chat")
        (config := tmp_path / "gateway.toml").write_text(CONFIG.format(url=ollama.url))
        options = "--config", config, "--user-header", "X-OpenWebUI-User-Id", "--max-tokens", 1000
        gateway = stack.enter_context(gateway_command(provenance, tmp_path / "log", *options))
        settings = {
            "OPENAI_API_BASE_URL": gateway.url,
            "OPENAI_API_KEY": gateway.token,
            "ENABLE_OLLAMA_API": "false",
            "ENABLE_FORWARD_USER_INFO_HEADERS": "true",
            "OFFLINE_MODE": "true",  # It would look for updates, and download a model for search.
            "DATA_DIR": str(tmp_path),
        }
        command = [ROOT / ".venv-open-webui/bin/open-webui", "serve", "--host", "127.0.0.1"]
        url = f"http://127.0.0.1:{(port := free_port())}"
        started = [*command, "--port", str(port)], f"{url}/health", tmp_path / "open-webui.log"
        stack.enter_context(servers.running(*started, os.environ | settings, cwd=tmp_path))

        page = stack.enter_context(chromium()).new_page(base_url=url)
        page.set_default_timeout(MINUTES)
        account = page.request.post("/api/v1/auths/signup", data=ACCOUNT).json()
        page.add_init_script(f"localStorage.token = {account['token']!r}")
        welcome = page.get_by_role("button", name="Okay, Let's Go!")
        page.add_locator_handler(welcome, lambda button: button.click())
        yield page, account["id"]


def test_replies_are_traced_to_its_user_and_its_own_tasks_are_told_apart(front_end, provenance):
    page, user_id = front_end
    for model in ("small:latest", "writer"):
        page.goto(f"/?models={model}&q=Write a story about a harbour.")
        expect(page.locator("#chat-input")).to_contain_text("harbour", timeout=MINUTES)
        page.locator("#send-message-button").click()
        expect(page.locator(".copy-response-button")).to_be_attached(timeout=MINUTES)
        result = provenance.audit(page.locator("#response-content-container").inner_text())
        record = result.matches[0].record
        assert (result.verdict, record.user_id, record.model_id) == ("attributed", user_id, model)
        assert (record.watermarked, record.task) == (model == "writer", None)
        assert record.conversation_id in page.url

        def tasks(model=model):
            return [it.task for it in provenance.records(model_id=model) if it.finish_reason]

        eventually(lambda: {"title", "tags", "follow ups"} <= set(tasks()), seconds=300)
        assert tasks().count(None) == 1
    assert {record.status for record in provenance.records()} == {"completed"}
