"""Write the replies in ``data/`` with SmolLM2-1.7B-Instruct on llama.cpp.

    python -m benchmarks.inputs.assistant MODEL.gguf fit score outsiders conversations

The replies are committed, because the rewrites beside them are of these very texts. Each is marked
under the benchmarks' key, and keeps the draws and odds that the product noted. A run resumes.
"""

import base64
import json
import random
import sys

import numpy as np

from benchmarks.harness.cache import read_rows
from benchmarks.inputs.assistant_replies import DATA
from benchmarks.inputs.corpus import KEY
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.backends.llama_cpp.cache import TokenSequence
from bimark_provenance.backends.step.host import draw_rows
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.keys import Scheme
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.passages.odds import Step
from bimark_provenance.watermark import Marker, Profile

#: What ``ChatBiMark(temperature=0.7)`` samples with.
SHAPING = Shaping(temperature=0.7, top_k=50)
REPLY_TOKENS, TURN_TOKENS = 300, 30
#: So many of the scored requests get a second reply.
OUTSIDERS = 50
_AT_ONCE = 16


def _dialogue(backend, name, requests, limit):
    """Yields what to sample next and is sent what was drawn. Returns a row for each request."""
    stored, turns, rows = backend.stored_tokenizer, [], []
    scheme = Scheme(
        tenant="default", key_id=KEY.id, profile=Profile.coded(), tokenizer=stored.digest
    )
    rng, prf = random.Random(name), scheme.prf(KEY.subkey("watermark"))
    for request in requests:
        turns.append({"role": "user", "content": request})
        prompt = backend.tokenizer.apply_chat_template(turns, add_generation_prompt=True)
        tokens, message, seed = prompt["input_ids"], rng.getrandbits(64), rng.getrandbits(128)
        sequence = TokenSequence(list(tokens), len(tokens) + limit, scope="benchmark")
        marker, ids, draws, steps = Marker(prf, message), [], [], []
        while len(ids) < limit:
            drawn = yield sequence, marker, ids, seed
            if drawn.token in backend.source.weights().ends:
                break
            ids.append(drawn.token)
            sequence.tokens.append(drawn.token)
            draws.append(drawn.draw)
            steps.append(Step.of(stored, drawn.token, drawn.odds))
        backend.source.weights().scheduler().end([sequence])
        text = stored.decode(ids)
        turns.append({"role": "assistant", "content": text})
        rows.append(
            {
                "id": name,
                "request": request,
                "text": text,
                "message": message,
                "tokenizer": stored.digest,
                "draws": base64.b64encode(np.array(draws, "<u2").tobytes()).decode(),
                "odds": base64.b64encode(KeptReply(text, steps).to_bytes()).decode(),
            }
        )
    return rows


def write(backend, part):
    requests = json.loads((DATA / "requests.json").read_bytes())
    asked = requests["score"][:OUTSIDERS] if part == "outsiders" else requests[part]
    path = DATA / f"{part}-replies.jsonl"
    done = {row["id"] for row in read_rows(path)} if path.exists() else set()
    waiting = [
        _dialogue(backend, f"{part}-{number}", [item], REPLY_TOKENS)
        if isinstance(item, str)
        else _dialogue(backend, f"{part}-{number}", item, TURN_TOKENS)
        for number, item in enumerate(asked)
        if f"{part}-{number}" not in done
    ]
    scheduler, active = backend.source.weights().scheduler(), {}
    while waiting or active:
        while waiting and len(active) < _AT_ONCE:
            dialogue = waiting.pop(0)
            active[dialogue] = next(dialogue)
        logits = scheduler.step([sequence for sequence, *_ in active.values()])
        for dialogue, (sequence, marker, ids, seed) in list(active.items()):
            if sequence not in logits:
                continue
            codes = vocabulary_codes(backend.stored_tokenizer, logits[sequence].shape[1])
            settings = {"shapings": [SHAPING], "codes": codes, "seeds": [seed], "with_odds": True}
            drawn = draw_rows(logits[sequence], [marker], [ids], **settings)[0]
            try:
                active[dialogue] = dialogue.send(drawn)
            except StopIteration as ended:
                del active[dialogue]
                with path.open("a", encoding="utf-8") as file:
                    file.writelines(json.dumps(row) + "\n" for row in ended.value)


if __name__ == "__main__":
    writer = choose_backend(sys.argv[1], engine="llama.cpp", options={"n_ctx": 16384})
    for name in sys.argv[2:]:
        write(writer, name)
