"""Reading files: what it costs, how that grows, and what OCR loses of the evidence."""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, percent, table
from benchmarks.harness.timing import seconds
from benchmarks.inputs.corpus import corpus_for
from benchmarks.inputs.replies import work_replies
from benchmarks.inputs.work_registry import registry_of
from bimark_provenance import InputError
from bimark_provenance.documents import read_file, read_items
from bimark_provenance.documents.reader import Reader
from tests.support.files import SAVED

TEXT = "The train left the station a little after nine. " * 40
NAMES = ("utf8.txt", "page.html", "html.eml", "letter.docx", "print.pdf")
ALONE, IN_A_FOLDER = sized((10, 200), smoke=(1, 3))
PARAGRAPHS, REPEATS = sized((400, 3), smoke=(10, 1))

REPLIES = sized(30, smoke=1)
#: Width in CSS pixels, device pixels to each, the colours, and how the picture is saved.
SCREENS = {
    "Desktop, light, PNG": (900, 1, "color: #111; background: #fff", {}),
    "Phone, dark, PNG": (375, 2, "color: #ececec; background: #212121", {}),
    "Desktop, light, JPEG at quality 60": (
        900,
        1,
        "color: #111; background: #fff",
        {"type": "jpeg", "quality": 60},
    ),
}
CHAT = """<!doctype html><meta charset="utf-8">
<style>
body {{ font: 16px/1.5 sans-serif; margin: 0; padding: 16px; {colours} }}
.request {{ margin-left: 30%; padding: 8px 16px; border-radius: 16px; background: #8883 }}
pre {{ white-space: pre-wrap; padding: 8px; background: #8882 }}
</style>
<b>Assistant</b><div class="request">{request}</div>{reply}<small>Copy · Retry</small>"""


def _processor_ms(work):
    """Of this process and its children."""
    before = sum(os.times()[:4])
    work()
    return 1000 * (sum(os.times()[:4]) - before)


def _measure(name):
    data = SAVED[name](TEXT)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}-{name}") for number in range(IN_A_FOLDER)]
        for path in paths:
            path.write_bytes(data)
        alone = _processor_ms(lambda: [read_file(path) for path in paths[:ALONE]])
        together = _processor_ms(lambda: [item.document.text for item in read_items(Path(folder))])
    return Path(name).suffix, f"{alone / ALONE:.0f}", f"{together / IN_A_FOLDER:.1f}"


def formats(options):
    header = ("Format", "Processor ms, alone", f"Each in a folder of {IN_A_FOLDER}")
    yield table("formats", header, map(_measure, NAMES))


def scaling(options):
    from tests.support.long_files import LONG, paragraphs

    def row(name):
        times = []
        for count in (PARAGRAPHS, 10 * PARAGRAPHS):
            texts = paragraphs(count)
            read = partial(reader.read, LONG[name](texts), name)
            document = read()  # This also has the child import the format's library.
            assert not document.unread
            assert texts[-1] in " ".join(document.text.split())
            times.append(min(seconds(read) for _ in range(REPEATS)))
        small, large = times
        return (
            Path(name).suffix,
            f"{1000 * small:.0f}",
            f"{1000 * large:.0f}",
            figure(large / small, "{:.1f}"),
        )

    header = ("Format", f"{PARAGRAPHS} paragraphs, ms", f"{10 * PARAGRAPHS:,}, ms", "Ratio")
    with Reader() as reader:
        yield table("scaling", header, map(row, LONG))


def _pictures(rows, width, scale, colours, saved_as):
    """Each reply under its request, with its Markdown rendered as a chat program would."""
    from markdown_it import MarkdownIt

    from tests.support.browser import chromium

    render = MarkdownIt("commonmark", {"html": False, "breaks": True}).render
    with chromium() as browser:
        page = browser.new_page(viewport={"width": width, "height": 300}, device_scale_factor=scale)
        for row in rows:
            shown = {"request": render(row["request"]), "reply": render(row["text"])}
            page.set_content(CHAT.format(colours=colours, **shown))
            yield page.screenshot(full_page=True, **saved_as)


def screenshots(options):
    corpus = corpus_for(options)
    rows, provenance = work_replies(corpus, 0.7)[:REPLIES], registry_of(corpus, 0.7)[0]

    def outcomes(texts):
        """An attribution to anyone else stops the run."""
        attributed, found = [], []
        for row, text in zip(rows, texts, strict=True):
            matches = provenance.audit(text).matches if text else []
            users = [match.record.user_id for match in matches if match.attributed]
            assert users in ([], [str(row["message"])])
            attributed.append(bool(users))
            found.append(any(match.record.user_id == str(row["message"]) for match in matches))
        return [percent(each, "{count} ({rate:.0%})") for each in (attributed, found)]

    def screen(name):
        texts, times, partly = [], [], []

        def read(picture):
            try:
                document = reader.read(picture)
            except InputError:
                document = None
            texts.append(document.text if document else "")
            partly.append(not document or bool(document.unread))

        times += [seconds(partial(read, picture)) for picture in [*_pictures(rows, *SCREENS[name])]]
        return name, *outcomes(texts), sum(partly), f"{statistics.median(times):.1f}"

    def results():
        yield "Clean text", *outcomes(row["text"] for row in rows), "", ""
        yield from map(screen, SCREENS)

    header = (
        f"Of {REPLIES} replies",
        "Attributed",
        "Record found",
        "Partly unread",
        "OCR, seconds",
    )
    with Reader() as reader:
        yield table("screenshots", header, results())


PARTS = [formats, scaling, screenshots]
